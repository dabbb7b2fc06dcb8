package peers

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const (
	// tableFormat names a node's nftables table by its port. Later releases must keep it.
	tableFormat = "mrh-nos-peers-%d"
	// The operator's firewall and connection tracking see packets as they are on the wire: these chains run
	// after them on input, and before them on output.
	inputPriority, outputPriority = 300, -310
	// These are offsets from the UDP header.
	sourcePortAt, destinationPortAt, checksumAt, vniAt = 0, 2, 6, udpLen + 4
	// vxlanFlags is the first byte of data.
	vxlanFlags   = 0x08
	filterBuffer = 4 << 20
)

// A filter is an nftables table. It passes data to the devices if that has a peer's address and VNI, and drops all other
// data. It also gives data the node's own source port, on the way to a peer that flows cannot be spread to.
type filter struct {
	conn          *nftables.Conn
	table         *nftables.Table
	input, output *nftables.Chain
	port          uint16
	// current counts the packets that the present rules have dropped, and earlier those that replaced rules dropped.
	earlier, current uint64
}

func openFilter(port uint16) (*filter, error) {
	// The kernel takes all of a change in one message, and answers each part at once.
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		raw, err := c.SyscallConn()
		if err != nil {
			return err
		}
		return raw.Control(func(fd uintptr) { // the defaults serve fewer peers
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, filterBuffer)
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, filterBuffer)
		})
	}))
	if err != nil {
		return nil, fmt.Errorf("open nftables: %w", err)
	}
	table := &nftables.Table{Family: nftables.TableFamilyINet, Name: fmt.Sprintf(tableFormat, port)}
	chain := func(name string, hook *nftables.ChainHook, priority nftables.ChainPriority) *nftables.Chain {
		return &nftables.Chain{Table: table, Name: name, Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: &priority}
	}
	return &filter{
		conn: conn, table: table, port: port,
		input: chain("input", nftables.ChainHookInput, inputPriority), output: chain("output", nftables.ChainHookOutput, outputPriority),
	}, nil
}

// A family is where nftables finds an IP version's addresses.
type family struct {
	name                    string
	protocol                byte
	sourceAt, destinationAt uint32
	address                 nftables.SetDatatype
}

var families = [2]family{{"ipv4", unix.NFPROTO_IPV4, 12, 16, nftables.TypeIPAddr}, {"ipv6", unix.NFPROTO_IPV6, 8, 24, nftables.TypeIP6Addr}}

// family is an index of families.
func (p Path) family() int {
	if p.Local.Is4() {
		return 0
	}
	return 1
}

func equals(load expr.Any, value ...byte) []expr.Any {
	return []expr.Any{load, &expr.Cmp{Register: unix.NFT_REG_1, Data: value}}
}

func udpBytes(register, offset, length uint32) *expr.Payload {
	return &expr.Payload{DestRegister: register, Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: length}
}

func toPort(port uint16) []expr.Any {
	return equals(udpBytes(unix.NFT_REG_1, destinationPortAt, 2), be16(port)...)
}

func setPort(at uint32, port uint16) []expr.Any {
	return []expr.Any{
		&expr.Immediate{Register: unix.NFT_REG_1, Data: be16(port)},
		&expr.Payload{
			OperationType: expr.PayloadWrite, SourceRegister: unix.NFT_REG_1, Base: expr.PayloadBaseTransportHeader, Offset: at, Len: 2,
			CsumType: expr.CsumTypeInet, CsumOffset: checksumAt,
		},
		&expr.Verdict{Kind: expr.VerdictAccept},
	}
}

func (fam family) addressAt(offset uint32) *expr.Payload {
	return &expr.Payload{DestRegister: unix.NFT_REG_1, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: fam.address.Bytes}
}

// fill replaces a set's elements, and returns a look-up in it.
func (f *filter) fill(set *nftables.Set, elements []nftables.SetElement) ([]expr.Any, error) {
	set.Table = f.table
	err := f.conn.AddSet(set, nil)
	if f.conn.FlushSet(set); err == nil && len(elements) > 0 {
		err = f.conn.SetAddElements(set, elements)
	}
	return []expr.Any{&expr.Lookup{SourceRegister: unix.NFT_REG_1, SetName: set.Name, SetID: set.ID, IsDestRegSet: set.IsMap}}, err
}

func (f *filter) addRule(chain *nftables.Chain, parts ...[]expr.Any) {
	isUDP := equals(&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: unix.NFT_REG_1}, unix.IPPROTO_UDP)
	f.conn.AddRule(&nftables.Rule{Table: f.table, Chain: chain, Exprs: slices.Concat(isUDP, slices.Concat(parts...))})
}

func isData() []expr.Any { return equals(udpBytes(unix.NFT_REG_1, udpLen, 1), vxlanFlags) }

func drop() []expr.Any { return []expr.Any{&expr.Counter{}, &expr.Verdict{Kind: expr.VerdictDrop}} }

// write replaces the rules in one step. The devices of each family listen on one of dataPorts.
func (f *filter) write(tunnels map[uint64]Tunnel, dataPorts [2]uint16) error {
	f.check()
	old, err := f.conn.ListChainsOfTableFamily(f.table.Family)
	if err != nil {
		return fmt.Errorf("list nftables chains: %w", err)
	}
	f.conn.FlushTable(f.conn.AddTable(f.table))
	chains := map[string]*nftables.Chain{f.input.Name: f.conn.AddChain(f.input)}
	for i, fam := range families {
		of := slices.DeleteFunc(slices.Collect(maps.Values(tunnels)), func(t Tunnel) bool { return t.family() != i })
		err = errors.Join(err, f.writeFamily(fam, of, dataPorts[i], chains))
	}
	f.addRule(f.input, toPort(f.port), isData(), drop())
	for _, c := range old {
		if c.Table.Name == f.table.Name && chains[c.Name] == nil {
			f.conn.DelChain(c)
		}
	}
	if err := errors.Join(err, f.conn.Flush()); err != nil {
		return fmt.Errorf("write the nftables table %s: %w", f.table.Name, err)
	}
	f.earlier, f.current = f.earlier+f.current, 0
	return nil
}

// writeFamily gives each address a chain with its VNIs. One set of address and VNI pairs would be smaller, but
// nft could not read its own listing of that, and an operator's saved rules would fail to load.
func (f *filter) writeFamily(fam family, tunnels []Tunnel, dataPort uint16, chains map[string]*nftables.Chain) error {
	var senders, unspread []nftables.SetElement
	for _, t := range tunnels {
		address := t.Remote.Addr().AsSlice()
		name := fmt.Sprintf("from-%x", address)
		if chains[name] == nil {
			chains[name] = f.conn.AddChain(&nftables.Chain{Table: f.table, Name: name})
			senders = append(senders, nftables.SetElement{Key: address, VerdictData: &expr.Verdict{Kind: expr.VerdictJump, Chain: name}})
		}
		f.addRule(chains[name], equals(udpBytes(unix.NFT_REG_1, vniAt, 4), binary.BigEndian.AppendUint32(nil, t.vni<<8)...), setPort(destinationPortAt, dataPort))
		if !t.Spreads {
			unspread = append(unspread, nftables.SetElement{Key: slices.Concat(address, be16(t.Remote.Port(), 0))})
		}
	}
	bySender, err := f.fill(&nftables.Set{Name: "from-" + fam.name, KeyType: fam.address, IsMap: true, DataType: nftables.TypeVerdict}, senders)
	isUnspread, err2 := f.fill(&nftables.Set{Name: "one-port-to-" + fam.name, KeyType: nftables.MustConcatSetType(fam.address, nftables.TypeInetService), Concatenation: true}, unspread)
	isFamily := equals(&expr.Meta{Key: expr.MetaKeyNFPROTO, Register: unix.NFT_REG_1}, fam.protocol)
	if len(senders) > 0 {
		f.addRule(f.input, isFamily, toPort(f.port), isData(), []expr.Any{fam.addressAt(fam.sourceAt)}, bySender)
		f.addRule(f.input, isFamily, toPort(dataPort), drop())
	}
	if len(unspread) > 0 { // otherwise there is no such chain, as even an empty one slows every packet
		chains[f.output.Name] = f.conn.AddChain(f.output)
		destination := []expr.Any{fam.addressAt(fam.destinationAt), udpBytes(unix.NFT_REG32_00+fam.address.Bytes/4, destinationPortAt, 2)}
		f.addRule(f.output, isFamily, isData(), destination, isUnspread, setPort(sourcePortAt, f.port))
	}
	return errors.Join(err, err2)
}

// check reads the counters, and reports whether the rules are still there. Loading a firewall often flushes all tables.
func (f *filter) check() (intact bool) {
	rules, err := f.conn.GetRules(f.table, f.input)
	if err != nil || len(rules) == 0 {
		return false
	}
	var sum uint64
	for _, rule := range rules {
		for _, e := range rule.Exprs {
			if counter, is := e.(*expr.Counter); is {
				sum += counter.Packets
			}
		}
	}
	f.current = max(f.current, sum)
	return true
}

func (f *filter) remove() error {
	f.conn.DelTable(f.conn.AddTable(f.table)) // adding it first makes an absent one no error
	if err := f.conn.Flush(); err != nil {
		return fmt.Errorf("remove the nftables table %s: %w", f.table.Name, err)
	}
	return nil
}

func (f *filter) close() { _ = f.conn.CloseLasting() }

// filteredPorts returns the ports that have a table. A kernel without nftables has none.
func filteredPorts() (ports []uint16) {
	tables, _ := new(nftables.Conn).ListTablesOfFamily(nftables.TableFamilyINet)
	for _, table := range tables {
		var port uint16
		if _, err := fmt.Sscanf(table.Name, tableFormat, &port); err == nil {
			ports = append(ports, port)
		}
	}
	return ports
}
