package pool

import (
	"errors"
	"regexp"
	"strconv"
	"strings"

	"k8s.io/apimachinery/pkg/api/resource"
)

// Amount is a number of bytes, or a percentage of some whole, as text. The zero
// Amount stands for a default.
type Amount string

// maxPercent keeps products from overflowing.
const maxPercent = 100_000

// sizePattern bounds the exponent: a quantity such as 1e999999999 is worked out digit by digit.
var sizePattern = regexp.MustCompile(`^\+?[\d.]{1,32}([A-Za-z]{0,2}|[eE][+-]?\d\d?)$`)

// ParseSize reads a size as Kubernetes writes it. One beyond MaxSize gives MaxSize+1.
func ParseSize(text string) (bytes int64, ok bool) {
	if !sizePattern.MatchString(text) {
		return 0, false
	}
	size, err := resource.ParseQuantity(text)
	if size.CmpInt64(MaxSize) > 0 {
		return MaxSize + 1, true
	}
	return size.Value(), err == nil
}

var percentPattern = regexp.MustCompile(`^(\d{1,9}(?:\.\d{1,9})?) ?%$`)

// ParsePercent reads a percentage such as 12.5%.
func ParsePercent(text string) (percent float64, ok bool) {
	m := percentPattern.FindStringSubmatch(text)
	if m == nil {
		return 0, false
	}
	percent, err := strconv.ParseFloat(m[1], 64)
	return percent, err == nil
}

// ParseAmount reads a percentage or a size, and gives equal ones the same text.
func ParseAmount(text string) (Amount, error) {
	text = strings.TrimSpace(text)
	if percent, ok := ParsePercent(text); ok && percent == 0 {
		return "0", nil
	} else if ok && percent <= maxPercent {
		return Amount(strconv.FormatFloat(percent, 'f', -1, 64) + "%"), nil
	}
	// A bare number is far more likely a percentage without its sign than a few bytes.
	if bytes, ok := ParseSize(text); ok && bytes <= MaxSize && (bytes == 0 || bytes >= 1<<20) {
		return Amount(strconv.FormatInt(bytes, 10)), nil
	}
	return "", errors.New("allowed is 0, a percentage such as 30%, or a size from 1Mi up, such as 50Gi")
}

// Of gives the bytes that the amount comes to.
func (a Amount) Of(whole int64) int64 {
	n, _ := strconv.ParseInt(string(a), 10, 64) // anything else counts as 0
	if percent, ok := ParsePercent(string(a)); ok {
		n = int64(min(float64(whole)*percent/100, MaxSize))
	}
	return min(max(n, 0), MaxSize)
}
