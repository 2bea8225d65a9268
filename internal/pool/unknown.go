package pool

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
)

// keepUnknown adds to the JSON object next the fields of old that this program
// does not know, at any depth of objects. They follow the known ones, in their
// old order. An array is one value, which next replaces whole.
//
// known is old after decoding and encoding it again. So a field that known
// lacks is unknown or was empty, and one that only next lacks has been cleared.
func keepUnknown(next, old, known json.RawMessage) json.RawMessage {
	nextFields, oldFields, knownFields := parseObject(next), parseObject(old), parseObject(known)
	if nextFields == nil || oldFields == nil {
		return next
	}
	var merged object
	for _, f := range nextFields {
		merged = append(merged, field{f.name, keepUnknown(f.value, oldFields.get(f.name), knownFields.get(f.name))})
	}
	for _, f := range oldFields {
		if nextFields.get(f.name) == nil && knownFields.get(f.name) == nil {
			merged = append(merged, f)
		}
	}
	return merged.encode()
}

// object is a JSON object that keeps the order of its fields and the text of their values.
type object []field

type field struct {
	name  string
	value json.RawMessage
}

// parseObject gives nil for anything but an object.
func parseObject(data json.RawMessage) object {
	d := json.NewDecoder(bytes.NewReader(data))
	if start, err := d.Token(); err != nil || start != json.Delim('{') {
		return nil
	}
	o := object{}
	for d.More() {
		token, err := d.Token()
		name, ok := token.(string)
		var value json.RawMessage
		if err != nil || !ok || d.Decode(&value) != nil {
			return nil
		}
		o = append(o, field{name, value})
	}
	return o
}

// get finds a field as encoding/json does: in any case, and the last of several.
func (o object) get(name string) json.RawMessage {
	for _, f := range slices.Backward(o) {
		if strings.EqualFold(f.name, name) {
			return f.value
		}
	}
	return nil
}

func (o object) encode() json.RawMessage {
	fields := make([][]byte, len(o))
	for i, f := range o {
		name, _ := json.Marshal(f.name) // a string always encodes
		fields[i] = slices.Concat(name, []byte(":"), f.value)
	}
	return slices.Concat([]byte("{"), bytes.Join(fields, []byte(",")), []byte("}"))
}
