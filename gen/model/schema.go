// Package model holds the ygot structs of yang/mrh.yang.
package model

import (
	"errors"

	"github.com/openconfig/goyang/pkg/yang"

	source "github.com/mrh-nos/mrh-nos/yang"
)

//go:generate go run ../internal/modelgen

// Schema parses the model and returns its module. The structs embed no schema
// of their own, which every process would unpack as it starts.
func Schema() (*yang.Entry, error) {
	modules := yang.NewModules()
	if err := modules.Parse(source.MRH, "mrh.yang"); err != nil {
		return nil, err
	}
	module, errs := modules.GetModule("mrh")
	return module, errors.Join(errs...)
}
