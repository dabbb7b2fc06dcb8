// Package netdev is the node's contact with Linux: batched packet sockets, the
// tc eBPF datapath, and the kernel's view of devices, routes and neighbours.
// It knows no scheme and takes no forwarding decision of its own.
package netdev

//go:generate sh -c "go tool bpf2go -go-package netdev -target bpfel -tags linux -type limit -type layout -type plan_flag -type shape -type cell -type plan -type copy -type receivers -type adjacency -type traffic bpf bpf/datapath.c -- -mcpu=v3 -Wall -Werror -I/usr/include/${DOLLAR}(uname -m)-linux-gnu"
