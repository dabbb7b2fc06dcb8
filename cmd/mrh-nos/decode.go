package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/offline"
	"github.com/mrh-nos/mrh-nos/internal/ops/offline/pcap"
)

type decodeFlags struct {
	offlineFlags
	topology, at, scheme string
}

func decodeCommand() *cobra.Command {
	var flags decodeFlags
	cmd := &cobra.Command{
		Use:   "decode [FILE | HEX...]",
		Short: "Print routing headers field by field, from hex or a capture",
		Long: `Print each Multicast Routing Header in a pcap or pcapng file, or in lines of hex
that each hold a header, an IPv6 packet or an Ethernet frame. With no argument, or
with -, read standard input and print packets as they come.

A topology names nodes and links, and lets a scheme that needs link tables read its
whole header. With --json, each packet is one line.`,
		Example: `  mrh-nos decode 290108100100400000000000800201f8
  mrh-nos decode --topology examples/topologies/paths.yaml --at south 29010704010000000000000008828c90
  sudo tcpdump -i eth1 -U -w - ip6 | mrh-nos decode --topology network.yaml`,
		RunE: flags.run,
	}
	flags.register(cmd)
	flags.file.register(cmd)
	cmd.Flags().StringVar(&flags.topology, "topology", "", "topology `file` of the network that the packets are from")
	cmd.Flags().StringVar(&flags.at, "at", "", "`node` that receives the headers, where no destination address tells")
	cmd.Flags().StringVar(&flags.scheme, "scheme", "", "`name` of the scheme that reads every routing header (default: by routing type)")
	return cmd
}

func (f *decodeFlags) run(cmd *cobra.Command, args []string) error {
	var file *string
	if f.topology != "" {
		file = &f.topology
	} else if f.at != "" {
		return usagef("--at needs --topology")
	}
	in, err := decodeInput(cmd, args)
	if err != nil {
		return err
	}
	defer in.Close()
	w, err := f.open(cmd, file)
	if err != nil {
		return err
	}
	defer w.close()
	decoder, err := offline.NewDecoder(w.host, w.catalog, f.scheme)
	if err == nil && w.network != nil {
		err = decoder.Use(w.network, topology.CleanName(f.at))
	}
	if err != nil {
		return err
	}
	err = f.decodeAll(cmd, decoder, interruptible(cmd.Context(), in))
	if cmd.Context().Err() != nil {
		return nil // Ctrl-C is how a live capture ends
	}
	return err
}

// decodeInput takes the arguments as hex unless they name a file.
func decodeInput(cmd *cobra.Command, args []string) (io.ReadCloser, error) {
	text := strings.Join(args, " ")
	if len(args) == 0 || text == "-" {
		return io.NopCloser(cmd.InOrStdin()), nil
	}
	file, err := os.Open(text)
	if err == nil {
		return file, nil
	}
	if _, notHex := pcap.ParseHex(text); notHex == nil {
		return io.NopCloser(strings.NewReader(strings.Join(strings.Fields(text), " "))), nil
	} else if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("no such file, and %w", notHex)
	}
	return nil, err
}

// interruptible returns a reader that stops waiting for a quiet pipe when ctx ends.
func interruptible(ctx context.Context, in io.Reader) io.Reader {
	r, w := io.Pipe()
	go func() {
		_, err := io.Copy(w, in)
		w.CloseWithError(err)
	}()
	context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })
	return r
}

func (f *decodeFlags) decodeAll(cmd *cobra.Command, decoder *offline.Decoder, in io.Reader) error {
	packets, err := pcap.NewReader(in)
	if err != nil {
		return err
	}
	var shown, malformed int
	for {
		decoded, err := decoder.Next(cmd.Context(), packets)
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		if shown++; shown > 1 && !f.json {
			fmt.Fprintln(cmd.OutOrStdout())
		}
		if decoded.Error != "" || decoded.Wrapped != nil && decoded.Wrapped.Error != "" {
			malformed++
		}
		if err := f.print(cmd, decoded); err != nil {
			return err
		}
	}
	switch {
	case malformed > 0:
		return fmt.Errorf("malformed headers: %d of %d", malformed, shown)
	case packets.Count() == 0 && packets.Hex:
		return errors.New("the input is empty")
	case shown == 0:
		cmd.PrintErrf("mrh-nos: none of the %d packets has the routing header of a known scheme\n", packets.Count())
	}
	return nil
}
