// Package modelcheck checks the beat's lemmas exhaustively, with Spin, at four
// nodes of which one lies. The models are in models/, and their windows come from
// beat.Solve. docs/design/model-check.md says what they show.
//
// It has only tests. Those that need Spin and gcc are behind the tag modelcheck.
package modelcheck
