// Package textfile reads hand-written text files. It accepts the encodings that
// editors save, and limits their size, so that a hostile file cannot exhaust memory.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxDepth bounds the nesting of a file in any format.
const MaxDepth = 100

// An Error is a fault at a place in a file. Line and Column count from 1, and
// are zero where unknown.
type Error struct {
	Line, Column int
	Err          error
}

// Errorf returns an [Error].
func Errorf(line, column int, format string, args ...any) error {
	return &Error{line, column, fmt.Errorf(format, args...)}
}

func (e *Error) Error() string {
	if e.Line == 0 {
		return e.Err.Error()
	}
	return fmt.Sprintf("line %d: %v", e.Line, e.Err)
}

func (e *Error) Unwrap() error { return e.Err }

// InFile puts the file's name before err, as name:line:column if err is an [Error].
func InFile(name string, err error) error {
	var at *Error
	switch {
	case !errors.As(err, &at) || at.Line == 0:
		return fmt.Errorf("%s: %w", name, err)
	case at.Column == 0:
		return fmt.Errorf("%s:%d: %w", name, at.Line, at.Err)
	default:
		return fmt.Errorf("%s:%d:%d: %w", name, at.Line, at.Column, at.Err)
	}
}

// Read returns the bytes of a file or pipe, unless there are more than limit.
func Read(path string, limit int) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	var data bytes.Buffer
	if info, err := f.Stat(); err == nil && info.Size() > int64(limit) {
		return nil, InFile(path, tooLarge(limit))
	} else if err == nil {
		data.Grow(int(info.Size()) + bytes.MinRead)
	}
	if _, err := data.ReadFrom(io.LimitReader(f, int64(limit)+1)); err != nil {
		return nil, err
	}
	if err := CheckSize(data.Bytes(), limit); err != nil {
		return nil, InFile(path, err)
	}
	return data.Bytes(), nil
}

// CheckSize refuses data of more than limit bytes.
func CheckSize(data []byte, limit int) error {
	if len(data) > limit {
		return tooLarge(limit)
	}
	return nil
}

func tooLarge(limit int) error {
	return fmt.Errorf("the file is larger than the limit of %g MiB", float64(limit)/(1<<20))
}

// Decode turns UTF-8, UTF-16 or UTF-32 into UTF-8 with no byte-order mark and
// with \n ending each line. It does not guess at legacy code pages.
func Decode(data []byte) ([]byte, error) {
	if wide := wideEncoding(data); wide != nil {
		var err error
		if data, err = wide.NewDecoder().Bytes(data); err != nil {
			return nil, err
		}
	}
	data = bytes.TrimLeft(data, "\ufeff")
	data = bytes.TrimRight(data, "\x1a")  // the end-of-file mark of DOS tools
	if bytes.IndexByte(data, '\r') >= 0 { // replacing always copies
		data = bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n"))
		data = bytes.ReplaceAll(data, []byte("\r"), []byte("\n"))
	}
	if isText(data) {
		return data, nil
	}
	number := 0
	for line := range bytes.Lines(data) {
		if number++; !utf8.Valid(line) {
			break
		} else if !isText(line) {
			return nil, Errorf(number, 0, "a NUL character; remove it, or save the file as UTF-8 text")
		}
	}
	return nil, Errorf(number, 0, "not UTF-8 or UTF-16 text; save the file as UTF-8")
}

func isText(data []byte) bool { return utf8.Valid(data) && bytes.IndexByte(data, 0) < 0 }

// wideEncoding detects UTF-16 or UTF-32 by the byte-order mark or, as section 5.2 of
// YAML 1.2 does, by the zero bytes of a first character that is ASCII.
func wideEncoding(data []byte) encoding.Encoding {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case len(data) < 2:
		return nil
	case starts("\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe\x00\x00"), bytes.HasPrefix(data[1:], []byte{0, 0, 0}):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\xfe\xff"), data[0] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case starts("\xff\xfe"), data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return nil
}
