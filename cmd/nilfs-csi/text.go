package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"math/big"
	"regexp"
	"strings"

	"github.com/nilfs-csi/nilfs-csi/internal/cli/display"
)

// byteSize is a flag for a positive number of bytes. As in Kubernetes, G is a
// power of 1000 and Gi one of 1024.
type byteSize int64

var sizePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?(?:([kmgtpe])(i?))?b?$`)

func (s *byteSize) Set(text string) error {
	m := sizePattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if m == nil {
		return errors.New("want a size such as 4096, 512Mi, 1.5GiB or 2G")
	}
	size, _ := new(big.Rat).SetString(m[1])
	unit := big.NewRat(1000, 1)
	if m[3] != "" {
		unit = big.NewRat(1024, 1)
	}
	for range strings.Index(" kmgtpe", m[2]) {
		size.Mul(size, unit)
	}
	bytes := new(big.Int).Quo(size.Num(), size.Denom())
	if !bytes.IsInt64() || bytes.Sign() == 0 {
		return errors.New("want at least 1 byte and less than 8Ei")
	}
	*s = byteSize(bytes.Int64())
	return nil
}

func (s byteSize) String() string { return display.Bytes(int64(s)) }

func (byteSize) Type() string { return "size" }

// printList prints a table under a header, or a JSON array. It keeps no row in
// memory, since there may be millions.
func printList[T any, Row fmt.Stringer](w io.Writer, items iter.Seq2[T, error], row func(T) Row, header string, asJSON bool) error {
	out := bufio.NewWriter(w)
	if asJSON {
		header = "["
	}
	fmt.Fprint(out, header)
	separator := "\n"
	for item, err := range items {
		if err != nil {
			fmt.Fprintln(out)
			return errors.Join(err, out.Flush())
		}
		if !asJSON {
			fmt.Fprint(out, "\n", row(item))
			continue
		}
		text, err := json.Marshal(row(item))
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%s  %s", separator, text)
		separator = ",\n"
	}
	if asJSON {
		fmt.Fprint(out, "\n]")
	}
	fmt.Fprintln(out)
	return out.Flush()
}
