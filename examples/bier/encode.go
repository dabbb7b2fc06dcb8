package main

import (
	"fmt"
	"maps"
	"slices"

	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

type encoder struct {
	routingType uint8
	length      int
}

func (scheme) NewEncoder(s sdk.Settings) (sdk.Encoder, error) {
	length, err := bitStringLength(s)
	if err != nil {
		return nil, err
	}
	if need := fixedLen + length/8; need > s.HeaderBudget {
		return nil, fmt.Errorf("%d bits need a header of %d bytes, and the budget is %d", length, need, s.HeaderBudget)
	}
	return encoder{s.RoutingType, length}, nil
}

// Encode returns a packet for each next hop and set.
func (e encoder) Encode(ingress *sdk.Node) ([]sdk.Copy, error) {
	var copies []sdk.Copy
	for _, branch := range ingress.Branches {
		headers := make(map[int][]byte)
		for _, egress := range branch.To.Egresses() {
			si, bit := locate(egress.Index, e.length)
			if headers[si] == nil {
				headers[si] = sdk.NewHeader(e.routingType, fixedLen+e.length/8)
				sdk.PutBits(headers[si], siOffset, siWidth, si)
			}
			sdk.PutBits(headers[si][fixedLen:], bit, 1, 1)
		}
		// The same tree must always give the same packets, in the same order.
		for _, si := range slices.Sorted(maps.Keys(headers)) {
			copies = append(copies, sdk.Copy{NextHop: branch.To.Index, Header: headers[si]})
		}
	}
	return copies, nil
}
