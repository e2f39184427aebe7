package subscription

import (
	"reflect"
	"strings"
	"testing"
)

const samplePlan = "\x01\x02\x09\x00\x01\x01\x00\x00\x05\x02\x01\x00\x02\x07"

func TestThePlanFormatIsFrozen(t *testing.T) {
	legs := []Leg{{9, 40, 0, []Source{{1, 0}}}, {40, 0, 5, []Source{{1, 0}, {2, 7}}}}
	if got, err := decode([]byte(samplePlan), 40); err != nil || !reflect.DeepEqual(got, legs) {
		t.Errorf("got %+v, %v", got, err)
	}
	if legs[1].Start = 0; string(encode(legs)) != samplePlan {
		t.Errorf("got %q", encode(legs))
	}
	if _, err := decode([]byte{2}, 1); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Error(err)
	}
}

func FuzzPlan(f *testing.F) {
	f.Add([]byte(samplePlan))
	f.Add([]byte{1, 0})
	f.Fuzz(func(t *testing.T, b []byte) {
		legs, err := decode(b, 40)
		if err != nil {
			return
		}
		if again, err := decode(encode(legs), 40); err != nil || !reflect.DeepEqual(again, legs) {
			t.Fatalf("%+v became %+v, %v", legs, again, err)
		}
	})
}
