package graphfile

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/encoding/charmap"

	"github.com/mrh-nos/mrh-nos/internal/base/textfile"
	"github.com/mrh-nos/mrh-nos/internal/base/yamldoc"
)

// Formats lists, for a message, all that a topology may be written in.
const Formats = "mrh-nos YAML or JSON, GML, GraphML, node-link JSON, containerlab, CSV, or an edge list"

// A Reader reads one format that is not YAML or JSON.
type Reader func(data []byte, cost string) (*Graph, error)

var (
	gmlStart = regexp.MustCompile(`(?mi)^\s*graph\s*\[`)
	// content is the first line that is neither empty nor a comment.
	content = regexp.MustCompile(`(?m)^[ \t]*[^\s#%].*`)
	// yamlLine is a line that starts a document, a list or a mapping.
	yamlLine = regexp.MustCompile("^\\s*([-\\[{?&!`]|//)|^[^{]*:(\\s|$)")

	// The other formats are recognized only to name them.
	otherBinary = map[string]string{
		"PK\x03\x04":       "a zip archive, such as an Excel or OpenDocument spreadsheet or a Visio drawing",
		"\xd0\xcf\x11\xe0": "an Excel 97 spreadsheet or another Office file",
		"\x1f\x8b\x08":     "compressed with gzip",
		"\x89PNG":          "a PNG image",
		"%PDF-":            "a PDF document",
	}
	otherText = []struct {
		name  string
		start *regexp.Regexp
	}{
		{"Graphviz DOT", regexp.MustCompile(`(?is)^(\s|//[^\n]*\n|#[^\n]*\n|/\*.*?\*/)*(strict\s+)?(di)?graph(\s+("[^"]*"|[\pL\w.]+))?\s*\{(\s|[^'"]|"[^"]*"\s*[^:])`)},
		{"Mermaid", regexp.MustCompile(`^\s*(graph|flowchart) +(TB|TD|BT|LR|RL)\b`)},
		{"Pajek", regexp.MustCompile(`(?im)^\*vertices\s+\d`)},
		{"SNDlib's native format", regexp.MustCompile(`^\?SNDlib`)},
		{"Matrix Market", regexp.MustCompile(`^%%MatrixMarket`)},
	}
	otherXML = map[string]string{
		"gexf": "GEXF", "mxfile": "a draw.io diagram", "mxGraphModel": "a draw.io diagram", "svg": "an SVG image", "html": "a web page",
		"Workbook": "an Excel XML spreadsheet", "lab": "an EVE-NG lab", "section": "XGML",
	}
)

// Detect picks the reader by the file's content, since a pipe has no useful name, and failing
// that by its extension. It returns nil for YAML and JSON, and an error for a format that is not read.
func Detect(name string, data []byte) (Reader, error) {
	for magic, format := range otherBinary {
		if bytes.HasPrefix(data, []byte(magic)) {
			return nil, unreadable(format)
		}
	}
	text, _, err := decode(data, charmap.ISO8859_1)
	head := data
	if err == nil {
		head = text
	}
	head = bytes.TrimSpace(head[:min(len(head), 1<<16)])
	for _, format := range otherText {
		if format.start.Match(head) {
			return nil, unreadable(format.name)
		}
	}
	switch ext := strings.ToLower(filepath.Ext(name)); {
	case bytes.HasPrefix(head, []byte("<")):
		return readGraphML, checkXML(data)
	case gmlStart.Match(head), ext == ".gml":
		return readGML, nil
	case ext == ".graphml":
		return readGraphML, nil
	case ext == ".csv", ext == ".tsv":
		return readEdgeList, nil
	case slices.Contains([]string{".yaml", ".yml", ".json"}, ext), !content.Match(head), yamlLine.Match(content.Find(head)):
		return nil, nil
	}
	return readAsLastResort, nil
}

func readAsLastResort(data []byte, cost string) (*Graph, error) {
	g, err := readEdgeList(data, cost)
	if at, ok := errors.AsType[*textfile.Error](err); ok {
		return nil, errorf(at.Line, "read as an edge list: %w; a topology is %s", at.Err, Formats)
	}
	return g, err
}

// checkXML refuses XML that is not GraphML, and names its format. It also limits the attributes of a tag,
// which the XML library does not.
func checkXML(data []byte) error {
	const maxAttributes = 10000
	for rest := range bytes.SplitSeq(data, []byte("<")) {
		if tag, _, _ := bytes.Cut(rest, []byte(">")); bytes.Count(tag, []byte("=")) > maxAttributes {
			return fmt.Errorf("a tag has more than %d attributes", maxAttributes)
		}
	}
	for dec := newXMLDecoder(data); ; {
		token, err := dec.Token()
		switch root, ok := token.(xml.StartElement); {
		case err != nil:
			return nil // the reader reports it, with its line
		case !ok:
		case strings.Contains(root.Name.Space, "sndlib"):
			return unreadable("SNDlib XML")
		case strings.Contains(root.Name.Space, "XGMML"):
			return unreadable("XGMML")
		case root.Name.Local == "graphml" || root.Name.Local == "graph":
			return nil
		case otherXML[root.Name.Local] != "":
			return unreadable(otherXML[root.Name.Local])
		default:
			return unreadable(fmt.Sprintf("XML that starts with <%.40s>", root.Name.Local))
		}
	}
}

// ReadDocument reads a YAML or JSON document that another tool wrote. It returns
// no graph and no error if it knows of no such tool.
func ReadDocument(root yamldoc.Value, cost string) (*Graph, error) {
	switch {
	case has(root, "trees"):
		return nil, nil
	case has(root.Get("topology"), "computes"):
		return nil, unreadable("a GNS3 project")
	case isContainerlab(root):
		return readContainerlab(root, cost)
	case has(root, "adjacency"):
		return nil, unreadable("NetworkX adjacency JSON")
	case isNodeLink(root):
		return readNodeLink(root, cost)
	case has(root, "elements"):
		return nil, unreadable("Cytoscape JSON")
	case has(root, "mrh") || has(root, "mrh:mrh"):
		return nil, unreadable("one node's configuration")
	}
	return nil, nil
}

func unreadable(format string) error {
	return fmt.Errorf("this is %s, which is not read; a topology is %s", format, Formats)
}

// decode is [textfile.Decode] with a fallback to a legacy encoding, and reports whether it used that. It never
// does for a file that is partly UTF-8, whose names would be garbled.
func decode(data []byte, legacy *charmap.Charmap) (text []byte, isLegacy bool, err error) {
	text, err = textfile.Decode(data)
	if err == nil || bytes.ContainsFunc(data, func(r rune) bool { return r > unicode.MaxASCII && r != unicode.ReplacementChar }) {
		return text, false, err
	}
	if text, err = legacy.NewDecoder().Bytes(data); err == nil {
		text, err = textfile.Decode(text)
	}
	return text, true, err
}
