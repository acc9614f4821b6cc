package gateway

import "testing"

func TestOnlyADeliberateRequestClearsTheQueue(t *testing.T) {
	t.Parallel()
	f := start(t)
	const agent, browser = "User-Agent", "Mozilla/5.0 (X11; Linux x86_64)"
	for name, headers := range map[string][]string{
		"another site's image":     {agent, browser, "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "image"},
		"another site's script":    {agent, browser, "Origin", "http://elsewhere.example", "X-Requested-With", "x"},
		"another port's page":      {agent, browser, "Sec-Fetch-Site", "same-site", "Sec-Fetch-Dest", "empty"},
		"a link in a mail":         {agent, browser, "Sec-Fetch-Site", "none", "Sec-Fetch-Dest", "document"},
		"an image in an own page":  {agent, browser, "Sec-Fetch-Site", "same-origin", "Sec-Fetch-Dest", "image"},
		"a prefetch":               {agent, browser, "Sec-Fetch-Site", "same-origin", "Sec-Fetch-Dest", "empty", "Sec-Purpose", "prefetch"},
		"a link, with a referrer":  {agent, browser, "Referer", f.URL + "/", "Accept", "text/html,*/*"},
		"an image, with no source": {"Accept", "image/webp,*/*"},
		"a browser with no source": {agent, browser, "Accept", "*/*"},
	} {
		t.Run(name, func(t *testing.T) { f.do("GET", "/api/clear", "", headers...).want(t, 403) })
	}
	for name, headers := range map[string][]string{
		"curl":                      {agent, "curl/8.5.0", "Accept", "*/*"},
		"Node.js":                   {agent, "node", "Sec-Fetch-Mode", "cors"},
		"Java":                      {agent, "Java/17", "Accept", "text/html, image/gif, */*"},
		"PowerShell":                {agent, browser + " PowerShell/7.4"},
		"an own page's script":      {agent, browser, "Sec-Fetch-Site", "same-origin", "Sec-Fetch-Dest", "empty"},
		"the same, over plain HTTP": {agent, browser, "Referer", f.URL + "/", "Accept", "application/json"},
		"a program that says so":    {agent, browser, "X-Requested-With", "me"},
	} {
		t.Run(name, func(t *testing.T) { f.do("GET", "/api/clear", "", headers...).want(t, 200, "OK") })
	}
}

func TestTheClassicAPIIsBehindTheGuard(t *testing.T) {
	t.Parallel()
	f := start(t, "--require-token")
	admin, reader := f.tokens()
	const ridge = `{"address": "c0d3f00e", "name": "Ridge"}`
	f.do("GET", "/api/messages", "").want(t, 401)
	f.do("GET", "/api/messages", "", "Authorization", "Bearer "+reader).want(t, 200)
	f.do("GET", "/api/clear", "", "Authorization", "Bearer "+reader).want(t, 403, "read-only")
	f.do("GET", "/api/%63lear", "", "Authorization", "Bearer "+reader).want(t, 403, "read-only")
	f.do("GET", "/api%2Fclear", "", "Authorization", "Bearer "+reader).want(t, 404)
	f.do("PUT", "/api/contact", ridge, "Authorization", "Bearer "+reader).want(t, 403, "read-only")
	f.do("PUT", "/api/contact", ridge, "Authorization", "Bearer "+admin).want(t, 200, "OK")
	f.do("GET", "/api/clear", "", "Authorization", "Bearer "+admin).want(t, 200, "OK")

	f.stopBackend()
	f.do("GET", "/api/messages", "", "Authorization", "Bearer "+reader).want(t, 503, "routed")
	f.do("GET", "/api/contacts", "", "Authorization", "Bearer "+reader).want(t, 200, `"name": "Ridge", "last_snr": null`)
}
