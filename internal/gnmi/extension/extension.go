// Package extension defines the gNMI extensions that are mrh-nos's own, for server and client alike.
package extension

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/openconfig/gnmi/proto/gnmi_ext"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
)

const urgent = "mrh-nos:urgent"

// Urgent marks a Set that takes effect at once, also beside a pending commit, and is stored later.
func Urgent() *gnmi_ext.Extension { return experimental(urgent) }

// IsUrgent reports whether e is what [Urgent] returns.
func IsUrgent(e *gnmi_ext.Extension) bool { return messageOf(e) == urgent }

const unless = "mrh-nos:unless "

// Unless makes a Set fail if the leaf at a path has a value, which contains no space. A client
// that acts on a subscription thus cannot overwrite a change that it has not heard of yet.
func Unless(path, value string) *gnmi_ext.Extension { return experimental(unless + value + " " + path) }

// IsUnless reports whether e is what [Unless] returns.
func IsUnless(e *gnmi_ext.Extension) bool { return strings.HasPrefix(messageOf(e), unless) }

// CheckUnless returns an error if one of the extensions forbids a Set on this configuration.
func CheckUnless(extensions []*gnmi_ext.Extension, schema *datatree.Schema, config *datatree.Node) error {
	for _, e := range extensions {
		if !IsUnless(e) {
			continue
		}
		value, text, _ := strings.Cut(messageOf(e)[len(unless):], " ")
		path, err := datatree.ParsePath(text)
		if err != nil {
			return err
		}
		at, err := schema.ResolveOne(nil, path)
		if err != nil {
			return err
		}
		if leaf := config.At(at); leaf != nil && leaf.Is(value) {
			return fmt.Errorf("%s is %q, which the Set's condition forbids", at, value)
		}
	}
	return nil
}

const stored = "mrh-nos:stored "

// Stored names a configuration of the node's history. A Get reads that one, and a Set starts from it
// instead of from the configuration in effect.
func Stored(number uint64) *gnmi_ext.Extension { return experimental(fmt.Sprint(stored, number)) }

// IsStored reports whether e is what [Stored] returns.
func IsStored(e *gnmi_ext.Extension) bool { return strings.HasPrefix(messageOf(e), stored) }

// StoredNumber returns the number of the one extension that [IsStored].
func StoredNumber(extensions []*gnmi_ext.Extension) (uint64, error) {
	var texts []string
	for _, e := range extensions {
		if IsStored(e) {
			texts = append(texts, messageOf(e)[len(stored):])
		}
	}
	text := strings.Join(texts, ", ")
	number, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		return 0, fmt.Errorf("a request names one stored configuration by its number, not %.40q", text)
	}
	return number, nil
}

func experimental(message string) *gnmi_ext.Extension {
	return &gnmi_ext.Extension{Ext: &gnmi_ext.Extension_RegisteredExt{
		RegisteredExt: &gnmi_ext.RegisteredExtension{Id: gnmi_ext.ExtensionID_EID_EXPERIMENTAL, Msg: []byte(message)},
	}}
}

func messageOf(e *gnmi_ext.Extension) string {
	if r := e.GetRegisteredExt(); r.GetId() == gnmi_ext.ExtensionID_EID_EXPERIMENTAL {
		return string(r.GetMsg())
	}
	return ""
}
