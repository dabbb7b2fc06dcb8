package main

import (
	"os"
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
)

func TestTreeInTheDocsIsCurrent(t *testing.T) {
	page, err := os.ReadFile(testenv.Path("docs", "reference", "model.md"))
	if err != nil {
		t.Fatal(err)
	}
	if current, err := withDiagram(string(page)); err != nil || current != string(page) {
		t.Errorf("docs/reference/model.md is stale: run go generate ./gen/model (%v)", err)
	}
}
