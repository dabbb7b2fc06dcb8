//go:build linux

package harness

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/mrh-nos/mrh-nos/internal/base/expect"
	"github.com/mrh-nos/mrh-nos/internal/base/netns"
	"github.com/mrh-nos/mrh-nos/internal/base/testenv"
)

// A Browser is a headless Chromium, driven by the DevTools protocol over a pipe. Its methods act on the newest tab.
type Browser struct {
	requests *os.File
	replies  *os.File
	reader   *bufio.Reader
	session  string
	lastID   int
	// Requested has the URL of every request that the page has made.
	Requested []string
}

type devToolsMessage struct {
	ID     int             `json:"id,omitempty"`
	Method string          `json:"method,omitempty"`
	Params json.RawMessage `json:"params,omitempty"`
	// Session is empty for the browser itself.
	Session string          `json:"sessionId,omitempty"`
	Result  json.RawMessage `json:"result,omitempty"`
	Error   json.RawMessage `json:"error,omitempty"`
}

// OpenBrowser starts a browser that lasts as long as the test. An exception in the page fails the test.
func OpenBrowser(tb testing.TB) *Browser {
	tb.Helper()
	return openBrowser(tb, (*exec.Cmd).Start)
}

// OpenBrowserIn is OpenBrowser in a network namespace.
func OpenBrowserIn(tb testing.TB, ns netns.Namespace) *Browser {
	tb.Helper()
	return openBrowser(tb, func(cmd *exec.Cmd) error { return ns.Do(cmd.Start) })
}

func openBrowser(tb testing.TB, start func(*exec.Cmd) error) *Browser {
	tb.Helper()
	profile := Dir(tb)
	cmd := exec.Command(testenv.Tool(tb, "chromium"), "--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
		"--disable-background-networking", "--disable-component-update", "--disable-sync",
		"--window-size=1400,900", "--remote-debugging-pipe", "--user-data-dir="+profile)
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox") // it refuses to start otherwise
	}
	fromTest, requests, err := os.Pipe()
	expect.NoError(tb, err)
	replies, toTest, err := os.Pipe()
	expect.NoError(tb, err)
	cmd.ExtraFiles, cmd.Env = []*os.File{fromTest, toTest}, append(os.Environ(), "HOME="+profile)
	expect.NoError(tb, errors.Join(start(cmd), fromTest.Close(), toTest.Close()))
	tb.Cleanup(func() {
		_ = requests.Close() // which ends the browser
		defer time.AfterFunc(expect.Timeout, func() { _ = cmd.Process.Kill() }).Stop()
		_ = cmd.Wait()
		_ = replies.Close()
	})

	b := &Browser{requests: requests, replies: replies, reader: bufio.NewReader(replies)}
	b.NewTab(tb)
	return b
}

// NewTab opens an empty tab, and leaves the others running.
func (b *Browser) NewTab(tb testing.TB) {
	tb.Helper()
	b.session = ""
	var tab struct{ TargetID, SessionID string }
	expect.NoError(tb, json.Unmarshal(b.call(tb, "Target.createTarget", `{"url":"about:blank"}`), &tab))
	expect.NoError(tb, json.Unmarshal(b.call(tb, "Target.attachToTarget", `{"targetId":`+Quote(tab.TargetID)+`,"flatten":true}`), &tab))
	b.session = tab.SessionID
	b.call(tb, "Runtime.enable", "{}")
	b.call(tb, "Network.enable", "{}")
}

// Quote returns text as a string of JSON or JavaScript.
func Quote(text string) string {
	quoted, _ := json.Marshal(text) // strings cannot fail
	return string(quoted)
}

func (b *Browser) call(tb testing.TB, method, params string) json.RawMessage {
	tb.Helper()
	b.lastID++
	request := expect.Value(json.Marshal(devToolsMessage{ID: b.lastID, Method: method, Params: []byte(params), Session: b.session}))(tb)
	_, err := b.requests.Write(append(request, 0))
	expect.NoError(tb, errors.Join(err, b.replies.SetReadDeadline(time.Now().Add(3*expect.Timeout))))
	for {
		var m devToolsMessage
		text := expect.Value(b.reader.ReadBytes(0))(tb)
		expect.NoError(tb, json.Unmarshal(text[:len(text)-1], &m))
		switch {
		case m.Method == "Runtime.exceptionThrown":
			tb.Errorf("the page failed: %s", m.Params)
		case m.Method == "Network.requestWillBeSent":
			var event struct{ Request struct{ URL string } }
			expect.NoError(tb, json.Unmarshal(m.Params, &event))
			b.Requested = append(b.Requested, event.Request.URL)
		case m.Error != nil:
			tb.Fatalf("%s: %s", method, m.Error)
		case m.ID == b.lastID:
			return m.Result
		}
	}
}

// Open loads a page.
func (b *Browser) Open(tb testing.TB, url string) {
	tb.Helper()
	b.call(tb, "Page.navigate", `{"url":`+Quote(url)+`}`)
}

// Eval returns the value of a JavaScript expression as a string, or else what it threw.
func (b *Browser) Eval(tb testing.TB, expression string) string {
	tb.Helper()
	var reply struct {
		Result struct{ Value, Description string }
	}
	expect.NoError(tb, json.Unmarshal(b.call(tb, "Runtime.evaluate", `{"expression":`+Quote("String("+expression+")")+`}`), &reply))
	return reply.Result.Value + reply.Result.Description
}

// Await waits until the value of an expression is as wanted.
func (b *Browser) Await(tb testing.TB, expression, want string) {
	tb.Helper()
	for deadline := time.Now().Add(expect.Timeout); ; time.Sleep(10 * time.Millisecond) {
		if got := b.Eval(tb, expression); got == want {
			return
		} else if time.Now().After(deadline) {
			tb.Fatalf("%s\nis   %s\nwant %s\nThe page says:\n%s", expression, got, want, b.Eval(tb, "document.body.innerText"))
		}
	}
}

// Click waits for the element that an expression gives, and clicks its middle with the mouse.
func (b *Browser) Click(tb testing.TB, element string) {
	tb.Helper()
	b.Await(tb, "(r => r.width + r.height > 0)(("+element+").getBoundingClientRect())", "true")
	place := b.Eval(tb, `(r => '"x":' + (r.x + r.width/2) + ',"y":' + (r.y + r.height/2))((`+element+`).getBoundingClientRect())`)
	for _, event := range []string{"mousePressed", "mouseReleased"} {
		b.call(tb, "Input.dispatchMouseEvent", `{"type":"`+event+`","button":"left","clickCount":1,`+place+`}`)
	}
}

// Press presses and releases keys, which have the names of KeyboardEvent.key.
func (b *Browser) Press(tb testing.TB, keys ...string) {
	tb.Helper()
	for _, key := range keys {
		// The browser's own actions go by the code, or by the text.
		extra := map[string]string{"Tab": `,"windowsVirtualKeyCode":9`, "Enter": `,"windowsVirtualKeyCode":13,"text":"\r"`}[key]
		for _, event := range []string{"keyDown", "keyUp"} {
			b.call(tb, "Input.dispatchKeyEvent", `{"type":"`+event+`","key":`+Quote(key)+extra+`}`)
		}
	}
}

// Type replaces the text of the field with an id, as a user would.
func (b *Browser) Type(tb testing.TB, id, text string) {
	tb.Helper()
	b.Eval(tb, "(e => (e.focus(), e.select()))(document.getElementById("+Quote(id)+"))")
	b.call(tb, "Input.insertText", `{"text":`+Quote(text)+`}`)
}

// BePhone gives the tab a touch screen of some size.
func (b *Browser) BePhone(tb testing.TB, width, height int) {
	tb.Helper()
	b.call(tb, "Emulation.setDeviceMetricsOverride", fmt.Sprintf(`{"width":%d,"height":%d,"deviceScaleFactor":2,"mobile":true}`, width, height))
	b.call(tb, "Emulation.setTouchEmulationEnabled", `{"enabled":true}`)
}

// Pinch puts two fingers to the left and right of a point, and moves each from one distance to another.
func (b *Browser) Pinch(tb testing.TB, x, y, from, to int) {
	tb.Helper()
	for step, event := range []string{"touchStart", "touchMove", "touchMove"} {
		d := from + step*(to-from)/2
		b.call(tb, "Input.dispatchTouchEvent", fmt.Sprintf(`{"type":%q,"touchPoints":[{"id":0,"x":%d,"y":%d},{"id":1,"x":%d,"y":%[3]d}]}`, event, x-d, y, x+d))
	}
	b.call(tb, "Input.dispatchTouchEvent", `{"type":"touchEnd","touchPoints":[]}`)
}
