package sdk

import "bytes"

// CopiesOf returns n copies, each with its own duplicate of header to change.
// It allocates twice, whatever n is.
func CopiesOf(header []byte, n int) []Copy {
	if n == 0 {
		return nil
	}
	copies, rest := make([]Copy, n), bytes.Repeat(header, n)
	for i := range copies {
		copies[i].Header, rest = rest[:len(header):len(header)], rest[len(header):]
	}
	return copies
}
