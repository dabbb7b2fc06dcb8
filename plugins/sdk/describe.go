package sdk

// A Field is one field of a decoded header.
type Field struct {
	// Name is the draft's name for the field.
	Name string
	// Offset and Width are in bits, from the start of the header.
	Offset, Width int
	Value         string
	// Note says what the value means, such as where a link leads. It may be empty.
	Note string
	// Depth is how far the field is nested in the sub-tree.
	Depth int
}

// A View is what a decoder knows of the network. The zero View knows nothing.
type View struct {
	// At is the node that receives the header, or zero if that is unknown.
	At    NodeIndex
	Nodes map[NodeIndex]NodeView
}

// A NodeView is one node of a [View]. Its tables hold no NIFT.
type NodeView struct {
	Name   string
	Tables Tables
}

// A Table is something a forwarder derives from its [Tables], such as a BIFT.
type Table struct {
	Name    string
	Columns []string
	// Rows has one value for each column. The first is the row's key.
	Rows [][]string
}
