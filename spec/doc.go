// Package spec holds Promela models of the protocol. Its tests check them with Spin.
// README.md says what they cover.
package spec
