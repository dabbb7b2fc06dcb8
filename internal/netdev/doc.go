// Package netdev is the node's interface to Linux: batched packet sockets, the tc eBPF
// datapath, and the kernel's devices, routes and neighbors. It knows no scheme and takes no
// forwarding decision of its own.
package netdev

//go:generate sh -c "go tool bpf2go -go-package netdev -target bpfel -tags linux -type limit -type layout -type list_flag -type shape -type bucket -type replication_list -type copy -type outgoing -type adjacency -type repair -type traffic -type forwarder_limit -type lan_limit -type lan -type lan_flow -type subject -type ruling -type flow_count -type sighting -type customer -type backlog bpf bpf/datapath.c -- -mcpu=v3 -fno-strict-aliasing -Wall -Werror -I/usr/include/${DOLLAR}(uname -m)-linux-gnu"
