package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"strconv"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/datatree"
)

// format is the version of the file that this release writes:
//
//	{"format":1,"change":{"time":...},"config":RFC7951,"crc32":"HEX"}
//
// The checksum covers the bytes of the config member. The first release neither writes nor reads change.
const format = 1

func checksum(config []byte) string { return fmt.Sprintf("%08x", crc32.ChecksumIEEE(config)) }

// encode writes the members by hand, because encoding/json would scan the whole
// configuration again on each Set, and might change the bytes under the checksum.
func encode(b []byte, config *datatree.Node, change Change, cache *datatree.JSONCache) []byte {
	b = strconv.AppendInt(append(b, `{"format":`...), format, 10)
	header, _ := json.Marshal(change) // only a year beyond 9999 could fail
	b = append(append(b, `,"change":`...), header...)
	b = append(b, `,"config":`...)
	start := len(b)
	b = cache.Append(b, config)
	sum := checksum(b[start:])
	b = strconv.AppendQuote(append(b, `,"crc32":`...), sum)
	return append(b, "}\n"...)
}

// readRecord reads only the start of a file. If that has no change, the file's own time serves.
func readRecord(path string, number uint64) Record {
	r := Record{Number: number}
	if info, err := os.Stat(path); err == nil {
		r.Time, r.size = info.ModTime(), info.Size()
	}
	f, err := os.Open(path)
	if err != nil {
		return r
	}
	defer f.Close()
	d := json.NewDecoder(f)
	for _, want := range []json.Token{json.Delim('{'), "format", float64(format), "change"} {
		if got, _ := d.Token(); got != want {
			return r
		}
	}
	_ = d.Decode(&r.Change) // what is unreadable stays unknown
	return r
}

// decode's errors complete a sentence that starts with the file's name.
func decode(data []byte, schema *datatree.Schema) (*datatree.Node, error) {
	var file struct {
		Format int             `json:"format"`
		Config json.RawMessage `json:"config"`
		CRC32  string          `json:"crc32"`
	}
	err := json.Unmarshal(data, &file)
	switch {
	case file.Format > format:
		return nil, fmt.Errorf("has format %d, from a later release than this one, which reads format %d", file.Format, format)
	case err != nil:
		return nil, fmt.Errorf("is damaged (%w)", err)
	case file.Format != format || file.CRC32 != checksum(file.Config):
		return nil, errors.New("is damaged or was edited (its format or checksum is wrong)")
	}
	value, err := schema.ParseJSON(nil, file.Config, datatree.FromStore)
	if err != nil {
		return nil, fmt.Errorf("does not fit this release's model (%w)", err)
	}
	editor := datatree.Edit(nil)
	editor.Update(nil, value)
	return editor.Root(), nil
}
