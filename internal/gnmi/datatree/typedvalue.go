package datatree

import (
	"errors"
	"strconv"

	"github.com/openconfig/gnmi/proto/gnmi"
)

// ErrEncoding marks a value in an encoding that is not supported.
var ErrEncoding = errors.New("is not supported: use JSON, JSON_IETF or a scalar")

// ParseValue is [Schema.ParseJSON] for any gNMI value.
func (s *Schema) ParseValue(at Path, v *gnmi.TypedValue, from Source) (*Node, error) {
	scalars := []*gnmi.TypedValue{v}
	end, p := at.End(s), parser{from}
	switch v := v.GetValue().(type) {
	case nil:
		return nil, at.errorf("has no value")
	case *gnmi.TypedValue_JsonVal:
		return s.ParseJSON(at, v.JsonVal, from)
	case *gnmi.TypedValue_JsonIetfVal:
		return s.ParseJSON(at, v.JsonIetfVal, from)
	case *gnmi.TypedValue_BytesVal:
		return nil, at.errorf("the encoding BYTES %w", ErrEncoding)
	case *gnmi.TypedValue_ProtoBytes, *gnmi.TypedValue_AnyVal:
		return nil, at.errorf("a protobuf message %w", ErrEncoding)
	case *gnmi.TypedValue_AsciiVal:
		if !end.IsLeaf() { // for a leaf it is taken as a string
			return nil, at.errorf("the encoding ASCII %w", ErrEncoding)
		}
	case *gnmi.TypedValue_LeaflistVal:
		if end.Kind == LeafList {
			scalars = v.LeaflistVal.GetElement()
		}
	}
	if ok, err := p.admits(at, end); !ok {
		return nil, err
	}
	if !end.IsLeaf() {
		return nil, at.errorf("is not a leaf, so its value must be JSON")
	}
	texts := make([]string, len(scalars))
	for i, scalar := range scalars {
		var ok bool
		if texts[i], ok = scalarText(scalar); !ok {
			return nil, at.errorf("needs a value of type %s", end.Type.Name)
		}
	}
	return p.leaf(at, end, texts)
}

func scalarText(v *gnmi.TypedValue) (string, bool) {
	switch v := v.GetValue().(type) {
	case *gnmi.TypedValue_StringVal:
		return v.StringVal, true
	case *gnmi.TypedValue_AsciiVal:
		return v.AsciiVal, true
	case *gnmi.TypedValue_BoolVal:
		return strconv.FormatBool(v.BoolVal), true
	case *gnmi.TypedValue_IntVal:
		return strconv.FormatInt(v.IntVal, 10), true
	case *gnmi.TypedValue_UintVal:
		return strconv.FormatUint(v.UintVal, 10), true
	case *gnmi.TypedValue_DoubleVal:
		return strconv.FormatFloat(v.DoubleVal, 'f', -1, 64), true
	}
	return "", false
}

// TypedValue returns the node as a gNMI value in JSON, JSON_IETF or, for a leaf
// or leaf-list only, PROTO.
func (n *Node) TypedValue(encoding gnmi.Encoding) *gnmi.TypedValue {
	switch {
	case encoding == gnmi.Encoding_JSON:
		return &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonVal{JsonVal: encoder{dialect: plainJSON}.node(nil, n, true)}}
	case encoding == gnmi.Encoding_JSON_IETF:
		return &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonIetfVal{JsonIetfVal: n.AppendJSON(nil)}}
	case n.schema.Kind == Leaf:
		return n.schema.Type.scalar(n.values[0])
	}
	array := &gnmi.ScalarArray{Element: make([]*gnmi.TypedValue, len(n.values))}
	for i, value := range n.values {
		array.Element[i] = n.schema.Type.scalar(value)
	}
	return &gnmi.TypedValue{Value: &gnmi.TypedValue_LeaflistVal{LeaflistVal: array}}
}

func (t *Type) scalar(canonical string) *gnmi.TypedValue {
	switch t.base {
	case baseBool:
		return &gnmi.TypedValue{Value: &gnmi.TypedValue_BoolVal{BoolVal: canonical == "true"}}
	case baseUnsigned:
		n, _ := strconv.ParseUint(canonical, 10, 64)
		return &gnmi.TypedValue{Value: &gnmi.TypedValue_UintVal{UintVal: n}}
	case baseSigned:
		n, _ := strconv.ParseInt(canonical, 10, 64)
		return &gnmi.TypedValue{Value: &gnmi.TypedValue_IntVal{IntVal: n}}
	}
	return &gnmi.TypedValue{Value: &gnmi.TypedValue_StringVal{StringVal: canonical}}
}
