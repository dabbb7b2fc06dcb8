package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/auth"
)

type passwdFlags struct {
	role               string
	noPassword, delete bool
}

func passwdCommand() *cobra.Command {
	var flags passwdFlags
	cmd := &cobra.Command{
		Use:   "passwd FILE USER",
		Short: "Add, change or delete a gNMI user",
		Long: `Add, change or delete a user in a users file, which is created if need be.

The password is asked for at a terminal, and otherwise is the first line of
standard input. The file holds only its bcrypt hash. A running node uses the
changed file from the next call on, and ends the open calls of a user who was
deleted or given a new password.`,
		Example: `  mrh-nos passwd users admin --role read-write
  echo "$PASSWORD" | mrh-nos passwd users collector
  mrh-nos passwd users controller.example.net --role read-write --no-password`,
		Args: cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error { return passwd(cmd, args[0], args[1], flags) },
	}
	cmd.Flags().StringVar(&flags.role, "role", "", "read-only or read-write (default: as before, or read-only for a new user)")
	cmd.Flags().BoolVar(&flags.noPassword, "no-password", false, "log in only by a client certificate with this name")
	cmd.Flags().BoolVar(&flags.delete, "delete", false, "delete the user")
	cmd.MarkFlagsMutuallyExclusive("delete", "role")
	cmd.MarkFlagsMutuallyExclusive("delete", "no-password")
	return cmd
}

func passwd(cmd *cobra.Command, file, user string, flags passwdFlags) error {
	if err := auth.CheckName(user); err != nil {
		return usageError{err}
	}
	if flags.delete {
		return auth.DeleteUser(file, user)
	}
	role, err := auth.ParseRole(flags.role)
	if err != nil && flags.role != "" {
		return usageError{err}
	}
	hash := ""
	if !flags.noPassword {
		password, err := readNewPassword(cmd)
		if err != nil {
			return err
		}
		if hash, err = auth.HashPassword(password); err != nil {
			return err
		}
	}
	if role, err = auth.SetUser(file, user, role, hash); err != nil {
		return err
	}
	fmt.Fprintf(cmd.OutOrStdout(), "%s is %s\n", user, role)
	return nil
}

func readNewPassword(cmd *cobra.Command) (string, error) {
	in, ok := cmd.InOrStdin().(*os.File)
	if !ok || !term.IsTerminal(int(in.Fd())) {
		return readInterruptibly(cmd.Context(), func() (string, error) { return readFirstLine(cmd.InOrStdin()) })
	}
	state, err := term.GetState(int(in.Fd()))
	if err != nil {
		return "", err
	}
	defer func() { _ = term.Restore(int(in.Fd()), state) }() // echo is still off after an interrupt
	var typed [2]string
	for i, prompt := range []string{"Password: ", "Again: "} {
		fmt.Fprint(cmd.ErrOrStderr(), prompt)
		typed[i], err = readInterruptibly(cmd.Context(), func() (string, error) {
			password, err := term.ReadPassword(int(in.Fd()))
			return string(password), err
		})
		fmt.Fprintln(cmd.ErrOrStderr())
		if err != nil {
			return "", err
		}
	}
	if typed[0] != typed[1] {
		return "", errors.New("the passwords differ")
	}
	return typed[0], nil
}

func readFirstLine(r io.Reader) (string, error) {
	const longest = 4096
	line, err := bufio.NewReader(io.LimitReader(r, longest)).ReadString('\n')
	if err != nil && !errors.Is(err, io.EOF) {
		return "", err
	}
	return strings.TrimRight(line, "\r\n"), nil
}

func readInterruptibly(ctx context.Context, read func() (string, error)) (string, error) {
	type result struct {
		text string
		err  error
	}
	done := make(chan result, 1)
	go func() {
		text, err := read()
		done <- result{text, err}
	}()
	select {
	case r := <-done:
		return r.text, r.err
	case <-ctx.Done():
		return "", errors.New("interrupted")
	}
}
