package main

import (
	"crypto/ecdh"
	"crypto/rand"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/pulseapp/pulseapp/internal/appliance/config"
)

func init() { commands = append(commands, newKeygenCommand) }

func newKeygenCommand() *cobra.Command {
	var path string
	var onlyPublic bool
	cmd := &cobra.Command{
		Use:   "keygen [--key FILE]",
		Short: "Make a private key on its own node, and print the public key",
		Long: `Write a new private key that only you can read, and print its public key, for
"pulseapp init --public-key" or the cluster file. A key is never overwritten.`,
		Example: `  pulseapp keygen --key a.key
  pulseapp keygen --key a.key --public`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			obtain := newKeyFile
			if onlyPublic {
				obtain = config.LoadKey
			}
			key, err := obtain(path)
			if err != nil {
				return usage(err)
			}
			if !onlyPublic {
				fmt.Fprintf(cmd.ErrOrStderr(), "wrote %s; its public key is\n", path)
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%x\n", key.PublicKey().Bytes())
			return err
		},
	}
	cmd.Flags().StringVar(&path, "key", "node.key", "`file` of the private key")
	cmd.Flags().BoolVar(&onlyPublic, "public", false, "make nothing; print the public key of an existing file")
	return cmd
}

func newKeyFile(path string) (*ecdh.PrivateKey, error) {
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	return key, config.WriteKey(path, key)
}
