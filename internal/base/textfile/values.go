package textfile

import "strings"

// countValues estimates how many scalars, lists and mappings a document has, without parsing
// it, by the marks that start them. Marks inside comments and quoted text count too.
func countValues(text []byte) int {
	count := 1
	var open []byte // the brackets that are not closed yet
	// bareKey is set while an entry of a {mapping} has shown no colon. It has a value even so.
	bareKey := false
	for i, c := range text {
		if !strings.ContainsRune("-?:,[]{}#&", rune(c)) {
			continue
		}
		spaceFollows := i+1 == len(text) || text[i+1] <= ' '
		switch {
		case (c == '#' || c == '&') && (i == 0 || text[i-1] <= ' '):
			count += 2 // the YAML library keeps comments and anchors, at about that cost
		case c == '-' && spaceFollows:
			count++
		case c == ':' && bareKey:
			bareKey = false
		case c == ':' && spaceFollows, c == ':' && i > 0 && strings.ContainsRune(`"']}`, rune(text[i-1])), c == '?' && (spaceFollows || len(open) > 0):
			count += 2
		case c == ']' || c == '}':
			open, bareKey = open[:max(0, len(open)-1)], false
		case c == '[' || c == '{':
			open = append(open, c)
			fallthrough
		case c == ',' && len(open) > 0:
			if count, bareKey = count+1, open[len(open)-1] == '{'; bareKey {
				count++
			}
		}
	}
	return count
}
