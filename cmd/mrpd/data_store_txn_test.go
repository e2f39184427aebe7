package main

import (
	"fmt"
	"testing"
)

func testGuardedTxn(t *testing.T) {
	const transfer = `{"if": [{"key":"alice","at_least":30}, {"key":"frozen","exists":false}, {"key":"bob","at_most":1000}],
		"ops": [{"op":"add","key":"alice","delta":-30}, {"op":"add","key":"bob","delta":30}],
		"else": [{"op":"read","key":"alice"}], "all_or_nothing": true}`
	opened := revisionIn(t, expect(t, "store put alice 50 --json", "", 0))
	out := expect(t, "store txn", transfer, 0)
	equal(t, asReleased(out), `{"key":"alice","value":"20","version":2}`+"\n"+`{"key":"bob","value":"30","version":1}`+"\n")
	moved := revisionIn(t, out)
	contains(t, out, fmt.Sprintf(`"revision":"%s","create_revision":"%[1]s"`, moved))
	equal(t, asReleased(expect(t, "store txn", transfer, 3, "condition 0")), `{"key":"alice","value":"20","version":2}`+"\n")
	equal(t, expect(t, "store read bob", "", 0), "30")

	// One fence guards keys whatever their partition. A revision is a string or a number.
	const fenced = `{"if":[{"key":"alice","create_revision":%s},{"key":"alice","revision":"%s"}],"ops":[{"op":"put","key":"f/%d","value":"x"}]}`
	for i := range 6 {
		expect(t, "store txn", fmt.Sprintf(fenced, opened, opened, i), 3, "condition 1")
		expect(t, "store txn", fmt.Sprintf(fenced, opened, moved, i), 0)
	}
	equal(t, asReleased(expect(t, "store txn", `{"if":[{"key":"bob","revision":0}], "else":[
		{"op":"delete","from":"f/2","to":"f/9"}, {"op":"scan","prefix":"f/","limit":1,"keys_only":true}, {"op":"scan","prefix":"f/3"}]}`, 3)),
		`{"deleted":4}
{"entries":[{"key":"f/0","version":1}],"next":"f/1"}
{"entries":[]}
`)

	// A whole number may come from a float, or from a value that the store has printed.
	for i, five := range []string{`5`, `5.0`, `"5"`, `"5.0"`} {
		out := expect(t, "store txn", fmt.Sprintf(`{"if":[{"key":"bob","at_least":%[1]s},{"key":"sum","version":%[2]d.0}],
			"ops":[{"op":"add","key":"sum","delta":%[1]s},{"op":"scan","prefix":"sum","limit":%[1]s}]}`, five, i), 0)
		contains(t, out, fmt.Sprintf(`"value":"%d"`, 5*(i+1)))
	}

	for input, complaint := range map[string]string{
		`{"if":[{"key":"x","at_most":"1.500"}]}`:                 `"at_most" cannot be`,
		`{"if":[{"key":"x","at_most":"1.000"}]}`:                 `"at_most" cannot be`,
		`{"if":[{"key":"x","at_most":""}]}`:                      `"at_most" cannot be`,
		`{"ops":[{"delta":9007199254740993.0}]}`:                 `"delta" cannot be`,
		`{"if":[{"key":"x","atleast":1}]}`:                       `unknown field "atleast"`,
		`{"if":[{"key":"x","at_least":1,"at_most":2}]}`:          "exactly one",
		`{"if":[{"key":"x","at_least":1.5}]}`:                    `"at_least" cannot be`,
		`{"if":[{"key":"x","revision":-1}]}`:                     "not a revision",
		`{"if":[{"key":"x","revision":7.3e18}]}`:                 "not a revision",
		`{"if":[{"key":"x","create_revision":"soon"}]}`:          "not a revision",
		`{"all_or_nothing":"yes"}`:                               "true or false",
		`{"else":[{"op":"add","key":"x"}]}`:                      `"else" operation 0`,
		`{"ops":[{"op":"delete","prefix":""}]}`:                  "every key",
		`{"ops":[{"op":"delete","key":"x","prefix":"x"}]}`:       `with no "key"`,
		`{"ops":[{"op":"delete","prefix":"x","limit":1}]}`:       "only a scan",
		`{"ops":[{"op":"read","prefix":"x"}]}`:                   `only a "scan"`,
		`{"ops":[{"op":"delete","key":"alice","revision":"5"}]}`: "belongs in a condition",
	} {
		expect(t, "store txn", input, 1, complaint, "nothing was sent")
	}
}

// `echo 100 | mrpd store put` stores a newline, so the value is no number.
func testAllOrNothingMakesNoMoney(t *testing.T) {
	expect(t, "store put n/payer", "100\n", 0)
	const transfer = `{"ops":[{"op":"add","key":"n/%d","delta":30},{"op":"add","key":"n/payer","delta":-30}],"all_or_nothing":%t}`
	for payee := range 6 { // some share the payer's partition, and some do not
		equal(t, expect(t, "store txn", fmt.Sprintf(transfer, payee, true), 1, "changed nothing", `"n/payer"`, "newline"), "")
	}
	equal(t, expect(t, "store scan --prefix n/", "", 0), "n/payer\t100\n\n")
	expect(t, "store txn", fmt.Sprintf(transfer, 0, false), 1, "except for operation 1", "newline")
	equal(t, expect(t, "store read n/0", "", 0), "30")
}
