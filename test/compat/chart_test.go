package compat

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/util/yaml"
)

// schema is the part of a JSON schema that gives names.
type schema struct {
	Properties map[string]schema `json:"properties"`
	Enum       []any             `json:"enum"`
}

// chartValues lists the values that have a default and that the chart's schema
// accepts, with the choices of those that are one of a few.
func chartValues(t *testing.T) []string {
	read := func(name string) []byte {
		content, err := os.ReadFile(filepath.Join(checkout, "deploy", "helm", name))
		must(t, err)
		return content
	}
	var accepted schema
	var defaults map[string]any
	must(t, json.Unmarshal(read("values.schema.json"), &accepted))
	must(t, yaml.Unmarshal(read("values.yaml"), &defaults))
	return valuesUnder("", accepted, defaults)
}

func valuesUnder(parent string, accepted schema, defaults map[string]any) (names []string) {
	for key, value := range defaults {
		s, ok := accepted.Properties[key]
		if !ok {
			continue
		}
		path := strings.TrimPrefix(parent+"."+key, ".")
		names = append(names, path)
		for _, choice := range s.Enum {
			names = append(names, fmt.Sprint(path, "=", choice))
		}
		if inner, ok := value.(map[string]any); ok {
			names = append(names, valuesUnder(path, s, inner)...)
		}
	}
	return names
}
