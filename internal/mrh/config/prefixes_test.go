package config_test

import (
	"testing"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
)

func TestAPrefixIsRoutableIfOneOfItsGroupsIs(t *testing.T) {
	for text, want := range map[string]bool{
		"224.0.0.0/4": true, "224.0.0.0/23": true, "224.0.0.0/24": false, "224.0.0.5": false, "224.0.0.0/3": false, "10.0.0.0/8": false,
		"ff00::/8": true, "ff00::/14": true, "ff00::/15": false, "ff02::/15": true, "ff32::/16": false, "ff3e::1": true, "::/0": false,
	} {
		expect.Named(t, text, config.HasRoutableGroup(expect.Value(config.ParsePrefix(text))(t)), want)
	}
}

func TestABadPrefixIsExplained(t *testing.T) {
	for text, want := range map[string]string{
		"239.1.1.1/8": "the prefix is 239.0.0.0/8", "ff3e::1%eth0": "zone", "239.0.0.0/33": "neither", "::ffff:239.1.1.1": "neither", "": "neither",
	} {
		_, err := config.ParsePrefix(text)
		expect.Error(t, err, want)
	}
}
