package datatree_test

import (
	"fmt"
	"strconv"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
)

func TestCanonicalForms(t *testing.T) {
	for _, c := range []struct{ typedef, text, want, fault string }{
		{"ip-address", "239.1.1.1", "239.1.1.1", ""},
		{"ip-address", "FF3E:0:0:0:0:0:0:0001", "ff3e::1", ""},
		{"ip-address", "239.1.1.01", "", "is not an IP address"},
		{"ip-address", "239.1.1.1/32", "", "is a prefix"},
		{"ipv6-address", "2001:DB8:0:0:1::1", "2001:db8::1:0:0:1", ""},
		{"ipv6-address", "fe80::1%eth0", "", "has a zone"},
		{"ip-range", "FF3E::1", "ff3e::1", ""},
		{"ip-range", "FF3E:0::/32", "ff3e::/32", ""},
		{"ip-range", "239.1.1.1/32", "239.1.1.1", ""},
		{"ip-range", "FF3E::1/128", "ff3e::1", ""},
		{"ip-range", "0.0.0.0/0", "0.0.0.0/0", ""},
		{"ip-range", "239.1.0.0/8", "", "beyond its length: the prefix is 239.0.0.0/8"},
		{"ip-range", "239.0.0.0/33", "", "neither an address nor a prefix"},
		{"ip-range", "fe80::%eth0/64", "", "has a zone"},
		{"mac-address", "02-00-5E-0A-0B-0C", "02:00:5e:0a:0b:0c", ""},
		{"mac-address", "02:00:5e:0a:0b:0g", "", "is not a MAC address"},
		{"other", "FF3E::1", "FF3E::1", ""},
	} {
		t.Run(c.typedef+" "+c.text, func(t *testing.T) {
			root := expect.Value(compile(fmt.Sprintf(`typedef %s { type string; }
				list l { key k; leaf k { type %[1]s; } leaf v { type %[1]s; } leaf-list all { type %[1]s; } }`, c.typedef)))(t)
			const entry = `{"m:l":[{"k":%s,"v":%[1]s,"all":[%[1]s]}]}`
			data, err := root.ParseJSON(nil, fmt.Appendf(nil, entry, strconv.Quote(c.text)), datatree.FromFile)
			at, pathErr := root.ResolveOne(nil, &gnmi.Path{Elem: []*gnmi.PathElem{{Name: "l", Key: map[string]string{"k": c.text}}}})
			if c.fault != "" {
				expect.Error(t, err, c.fault)
				expect.Error(t, pathErr, c.fault)
				return
			}
			expect.Equal(t, data.String(), fmt.Sprintf(entry, strconv.Quote(c.want)))
			expect.Equal(t, at.String(), "/l[k="+c.want+"]")
		})
	}
}
