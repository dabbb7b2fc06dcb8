package textfile_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
)

func TestDecode(t *testing.T) {
	for name, enc := range map[string]encoding.Encoding{
		"UTF-8":           unicode.UTF8,
		"UTF-8, mark":     unicode.UTF8BOM,
		"UTF-16 LE":       unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16 BE":       unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-16 LE, mark": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16 BE, mark": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-32 LE, mark": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32 BE, mark": utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		data := expect.Value(enc.NewEncoder().Bytes([]byte("a: Zürich\r\nb: 🌍\rc: 1\n")))(t)
		if got, err := textfile.Decode(data); err != nil || string(got) != "a: Zürich\nb: 🌍\nc: 1\n" {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestReadStopsAtTheLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "big")
	expect.NoError(t, os.WriteFile(path, make([]byte, 1<<20+1), 0o600))
	if _, err := textfile.Read(path, 1<<20); err == nil || !strings.HasSuffix(err.Error(), "big: the file is larger than the limit of 1 MiB") {
		t.Errorf("got %v", err)
	}
	if data, err := textfile.Read(path, 1<<20+1); err != nil || len(data) != 1<<20+1 {
		t.Errorf("got %d bytes, %v", len(data), err)
	}
}
