package rbs

import (
	"fmt"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

type encoder struct{ sdk.Settings }

// Encode builds the packets for each link of the ingress, as they are after the
// ingress's own step in section 6.
func (e encoder) Encode(ingress *sdk.Node) ([]sdk.Copy, error) {
	copies, err := sdk.EncodeBranches(ingress, min(e.HeaderBudget, sdk.MaxHeaderLen), e.header)
	for i := range copies {
		copies[i].OwnSource = true
	}
	return copies, err
}

func (e encoder) header(n *sdk.Node) ([]byte, error) {
	var w sdk.BitWriter
	if err := writeUnit(&w, n); err != nil {
		return nil, err
	}
	h := sdk.NewHeader(e.RoutingType, headerLen(w.Len()))
	putFixed(h, w.Len())
	copy(h[fixedLen:], w.Bytes())
	return h, nil
}

// writeUnit writes n's RecursiveUnit (section 3.2, Figure 3).
func writeUnit(w *sdk.BitWriter, n *sdk.Node) error {
	units, err := writeBitString(w, n)
	if err != nil || units == 0 {
		return err
	}
	addressing := w.Reserve((units - 1) * addressingWidth)
	for _, b := range n.Branches {
		if !recursive(b.Link) {
			continue
		}
		start := w.Len()
		if err := writeUnit(w, b.To); err != nil {
			return err
		}
		if units--; units == 0 {
			break
		}
		if w.Len()-start > maxAddressed {
			return fmt.Errorf("node %q, link %d: only the last unit may exceed %d bits", n.Name, b.Link.Number, maxAddressed)
		}
		w.Set(addressing, addressingWidth, w.Len()-start)
		addressing += addressingWidth
	}
	return nil
}

// writeBitString returns how many of the bits that it set are recursive.
func writeBitString(w *sdk.BitWriter, n *sdk.Node) (units int, err error) {
	links, err := n.Links()
	if err != nil {
		return 0, err
	}
	bits := w.Reserve(int(n.MaxLink))
	for _, b := range links {
		if b.Link.Number == 0 || b.Link.Number > n.MaxLink {
			return 0, fmt.Errorf("node %q, link %d: the node's BitString has only %d bits", n.Name, b.Link.Number, n.MaxLink)
		}
		w.Set(bits+int(b.Link.Number)-1, 1, 1)
		if recursive(b.Link) {
			units++
		}
	}
	return units, nil
}
