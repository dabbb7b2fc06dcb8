// Command bench measures mrh-nos against the kernel's own multicast forwarders,
// in network namespaces of its own. docs/reference/performance.md describes the method.
//
//	sudo go run ./tests/bench [--quick] [--json]
package main

//go:generate sh -c "go tool bpf2go -go-package main -target bpfel -tags linux bpf bpf/bench.c -- -mcpu=v3 -Wall -Werror -I/usr/include/${DOLLAR}(uname -m)-linux-gnu"
