package main

import (
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/larchmesh/larch/cmd/larch/internal/nodetest"
)

// A chromium is one tab, which subtests use in turn: a browser is dear to start.
type chromium struct {
	ctx context.Context

	mu         sync.Mutex
	complaints []string
}

func startChromium(t *testing.T) *chromium {
	t.Helper()
	path, err := exec.LookPath("chromium")
	if err != nil {
		t.Skip("needs Chromium (Debian: chromium)")
	}
	// CI runs as root, where there is no sandbox. Only our own pages are opened.
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.NoSandbox, chromedp.DisableGPU,
		chromedp.WindowSize(1280, 800), chromedp.Flag("disable-component-update", true))
	ctx, stopBrowser := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stopBrowser)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)
	nodetest.Must(t, chromedp.Do(ctx, chromedp.EmulateViewport(1280, 800)))
	_, err = chromedp.Call(ctx, emulation.SetFocusEmulationEnabled, emulation.SetFocusEmulationEnabledParams{Enabled: true})
	nodetest.Must(t, err)

	c, messages := &chromium{ctx: ctx}, chromedp.Console(ctx)
	go func() {
		for message, err := range messages {
			if err != nil {
				return
			}
			if message.IsException() || message.Type == "error" || message.Type == "warning" {
				c.mu.Lock()
				c.complaints = append(c.complaints, message.Text+" at "+message.URL)
				c.mu.Unlock()
			}
		}
	}()
	return c
}

// A tab is the browser in the hands of one test.
type tab struct {
	t   *testing.T
	ctx context.Context
}

// open loads a page. The test fails if the browser complains of anything, a
// breach of the content security policy included, unless that is expected.
func (c *chromium) open(t *testing.T, url string, expected ...string) *tab {
	t.Helper()
	b := &tab{t: t, ctx: c.ctx}
	t.Cleanup(func() {
		b.do(chromedp.Navigate("about:blank"))
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, complaint := range c.complaints {
			if !slices.ContainsFunc(expected, func(part string) bool { return strings.Contains(complaint, part) }) {
				t.Errorf("the browser complains: %s", complaint)
			}
		}
		c.complaints = nil
	})
	b.do(chromedp.Navigate(url))
	return b
}

func inTab[T any](b *tab, action chromedp.Action[T]) T {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, nodetest.Patience)
	defer cancel()
	result, err := chromedp.Run(ctx, action)
	nodetest.Must(b.t, err)
	return result
}

func (b *tab) do(action chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	inTab(b, action)
}

func (b *tab) run(script string, args ...any) {
	b.t.Helper()
	b.do(chromedp.Evaluate[chromedp.Void](fmt.Sprintf(script, args...)))
}

// until waits for a JavaScript expression to be true.
func (b *tab) until(expression string, args ...any) {
	b.t.Helper()
	expression = fmt.Sprintf(expression, args...)
	nodetest.Eventually(b.t, func() error {
		ctx, cancel := context.WithTimeout(b.ctx, nodetest.Patience)
		defer cancel()
		// This fails while the page is loading again.
		shown, err := chromedp.Run(ctx, chromedp.Evaluate[string](`(`+expression+`) ? '' : 'the page says: ' + document.body.innerText`))
		if err == nil && shown != "" {
			err = fmt.Errorf("want %s; %s", expression, shown)
		}
		return err
	})
}

// finder is an expression for the first element that matches and has the text.
func finder(selector, text string) string {
	return fmt.Sprintf(`[...document.querySelectorAll(%q)].find((e) => e.textContent.includes(%q))`, selector, text)
}

func (b *tab) see(selector, text string) {
	b.t.Helper()
	b.until("%s", finder(selector, text))
}

func (b *tab) seeNo(selector string) {
	b.t.Helper()
	b.until("!document.querySelector(%q)", selector)
}

func (b *tab) click(selector, text string) {
	b.t.Helper()
	b.until("((e) => e && !e.disabled && (e.focus(), e.click(), true))(%s)", finder(selector, text))
}

// press types into whatever has the focus. chromedp.KeyEvent would type a key's
// character even where the page prevents that, which no keyboard does.
func (b *tab) press(keys string) {
	b.t.Helper()
	for _, key := range keys {
		events := kb.Encode(key)
		down, up := events[0], events[len(events)-1]
		down.Text = events[1].Text
		for _, event := range []*input.DispatchKeyEventParams{down, up} {
			_, err := chromedp.Call(b.ctx, input.DispatchKeyEvent, *event)
			nodetest.Must(b.t, err)
		}
	}
}

func (b *tab) focusIsOn(selector string) {
	b.t.Helper()
	b.until("document.activeElement.matches(%q)", selector)
}

// fill replaces a field's text, as pasting does.
func (b *tab) fill(selector, text string) {
	b.t.Helper()
	b.until("((e) => e && (e.focus(), e.select(), document.execCommand('insertText', false, %q)))(document.querySelector(%q))", text, selector)
}

func (b *tab) visit(route string) {
	b.t.Helper()
	b.run("location.hash = %q", "#/"+route)
}

// choose hands a file picker a file, whose content is a JavaScript expression.
func (b *tab) choose(selector, content string) {
	b.t.Helper()
	b.see(selector, "")
	b.run(`{
		const picker = document.querySelector(%q), transfer = new DataTransfer();
		transfer.items.add(new File([%s], 'chosen'));
		picker.files = transfer.files;
		picker.dispatchEvent(new Event('change'));
	}`, selector, content)
}
