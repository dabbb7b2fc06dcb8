package server_test

import (
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/extension"
)

const joins = "/mrh/interfaces/interface[name=eth0]/membership/static-joins/static-join"

func TestAnySpellingOfAnAddressNamesTheSameEntry(t *testing.T) {
	s := start(t)
	const canonical = joins + "[group=ff3e::1]"
	changes := s.stream(onChange(joins + "[group=ff3e:0::0001]/config"))
	changes.expect("sync")

	s.update(joins+"[group=FF3E::1]/config", `{"group": "ff3e::0:1", "sources": ["2001:DB8::2", "2001:db8::1", "2001:db8:0::2"]}`)
	changes.expect(canonical+`/config/group="ff3e::1"`, canonical+`/config/sources=["2001:db8::2","2001:db8::1"]`)
	got := expect.Value(s.get(&gnmi.GetRequest{Path: paths(joins + "[group=Ff3e::01]/group")}))(t)
	expect.Equal(t, got, []string{canonical + `/group="ff3e::1"`})

	s.delete(joins + "[group=ff3e::1]")
	changes.expect("-"+canonical+"/config/group", "-"+canonical+"/config/sources")
}

func TestAnotherSpellingIsNoChange(t *testing.T) {
	s := start(t)
	const group = radio + "/config/group"
	s.update(group, `"FF3E::0001"`, "/mrh/node/config/address", `"2001:DB8:0:0:0:0:0:1"`)
	expect.Equal(t, s.snapshot().commits, 1)
	refused(t, s.set(&gnmi.SetRequest{Delete: paths(radio), Extension: []*gnmi_ext.Extension{extension.Unless(group, "FF3E::1")}}), codes.Aborted)
}

func TestBadAddressesInKeysAreRefused(t *testing.T) {
	s := start(t)
	refused(t, s.set(&gnmi.SetRequest{Delete: paths(joins + "[group=ff3e:::1]")}), codes.InvalidArgument, "key group")
	refused(t, s.set(&gnmi.SetRequest{Update: updates(joins, `[{"group": "FF3E::1"}, {"group": "ff3e::1"}]`)}), codes.InvalidArgument, "is given twice")
}
