package pool

import "testing"

func TestAmountsAsPeopleTypeThem(t *testing.T) {
	const whole = 1 << 30
	for text, want := range map[string]int64{
		"200%": 2 * whole, "50 %": whole / 2, "12.5%": whole / 8, "0": 0, "0%": 0, "50Gi": 50 << 30, "1.5G": 1_500_000_000,
		"": -1, "%": -1, "200": -1, "-1%": -1, "1,5%": -1, "-1Gi": -1, "50GB": -1, "1e999999999": -1, "9Ei": -1, "100001%": -1,
	} {
		if got, err := ParseAmount(text); (err != nil) != (want < 0) || got.Of(whole) != max(want, 0) {
			t.Errorf("%q is %q, %v; want %d", text, got, err, want)
		}
	}
}
