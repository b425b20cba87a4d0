//! A user's phone: headless Chromium at a phone's size, with WebDriver's virtual authenticator.

use std::path::PathBuf;
use std::process::Command;

use nix::unistd::geteuid;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::{Capture, eventually, expect_line};
use crate::{Process, run};

/// Chromium reaches for no server of its own, and ends with the driver that holds its pipe.
const FLAGS: [&str; 10] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--remote-debugging-pipe",
];

pub struct Browser {
    /// The URL of WebDriver's session.
    session: String,
    authenticator: String,
    _driver: Process,
    home: TempDir,
}

impl Browser {
    /// A browser that resolves no name but `localhost`.
    #[track_caller]
    pub fn start() -> Self {
        Self::start_with(vec!["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost".into()])
    }

    /// A browser that finds every name at `port` on loopback, and trusts the key with this hash.
    #[track_caller]
    pub fn for_https(port: u16, key_hash: &str) -> Self {
        Self::start_with(vec![
            format!("--host-resolver-rules=MAP *.test 127.0.0.1:{port}, MAP * ~NOTFOUND"),
            format!("--ignore-certificate-errors-spki-list={key_hash}"),
        ])
    }

    #[track_caller]
    fn start_with(mut flags: Vec<String>) -> Self {
        let (home, log) = (TempDir::new().unwrap(), Capture::new());
        let mut driver = Command::new("chromedriver");
        driver.arg("--port=0").env("HOME", home.path()).env("TMPDIR", home.path());
        driver.stdout(log.writer()).stderr(log.writer());
        let driver = Process::spawn(driver);
        let started = expect_line("started successfully on port", || log.text());
        let port = started.trim_end_matches('.').rsplit(' ').next().unwrap();

        flags.extend(FLAGS.map(String::from));
        flags.push(format!("--user-data-dir={}/profile", home.path().display()));
        // Chromium does not start as root with its sandbox.
        flags.extend(geteuid().is_root().then(|| "--no-sandbox".into()));
        let options = json!({
            "binary": on_path("chromium"),
            "args": flags,
            "mobileEmulation": { "deviceMetrics": { "width": 360, "height": 640, "pixelRatio": 2, "touch": false } },
        });
        let wanted =
            json!({ "goog:chromeOptions": options, "goog:loggingPrefs": { "browser": "ALL" } });
        let session = format!("http://127.0.0.1:{port}/session");
        let mut browser = Self { session, authenticator: String::new(), _driver: driver, home };
        let opened = browser.post("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session += &format!("/{}", opened["sessionId"].as_str().unwrap());

        let authenticator = json!({
            "protocol": "ctap2",
            "transport": "internal",
            "hasResidentKey": true,
            "hasUserVerification": true,
            "isUserVerified": true,
        });
        let id = browser.post("/webauthn/authenticator", authenticator);
        let downloads = json!({ "behavior": "allow", "downloadPath": browser.home.path() });
        browser.devtools("Browser.setDownloadBehavior", downloads);
        browser.authenticator = format!("/webauthn/authenticator/{}", id.as_str().unwrap());
        browser
    }

    fn request(&self, method: &str, path: &str, body: &Value) -> Result<Value, String> {
        let mut curl = Command::new("curl");
        curl.args(["-q", "--silent", "--show-error", "--noproxy", "*", "--request", method]);
        curl.args(["--json", "@-", &format!("{}{path}", self.session)]);
        let reply = run(curl, body.to_string());
        let value = serde_json::from_str::<Value>(&reply.stdout).map_err(|_| reply.stderr)?;
        match &value["value"] {
            failure if failure["error"].is_string() => Err(failure["message"].to_string()),
            value => Ok(value.clone()),
        }
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        match self.request("POST", path, &body) {
            Ok(value) => value,
            Err(error) => panic!("{path} with {body}: {error}"),
        }
    }

    #[track_caller]
    fn element(&self, xpath: &str) -> String {
        let found = self.post("/element", json!({ "using": "xpath", "value": xpath }));
        let id = found.as_object().unwrap().values().next().unwrap();
        format!("/element/{}", id.as_str().unwrap())
    }

    #[track_caller]
    pub fn open(&self, url: &str) -> &Self {
        self.post("/url", json!({ "url": url }));
        self
    }

    /// Clicks the button or link with this label.
    #[track_caller]
    pub fn press(&self, label: &str) -> &Self {
        let button = self.element(&format!("(//button|//a)[normalize-space() = '{label}']"));
        self.post(&format!("{button}/click"), json!({}));
        self
    }

    /// Types into the field whose label holds this text.
    #[track_caller]
    pub fn fill(&self, label: &str, text: &str) -> &Self {
        let field = self.element(&format!("//input[@id = //label[contains(., '{label}')]/@for]"));
        self.post(&format!("{field}/value"), json!({ "text": text }));
        self
    }

    /// Presses Tab and then Enter, as someone without a pointer does.
    #[track_caller]
    pub fn tab_and_enter(&self) -> &Self {
        let press = |key| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key }));
        let presses = ["\u{e004}", "\u{e007}"].map(press).concat();
        self.post(
            "/actions",
            json!({ "actions": [{ "type": "key", "id": "keys", "actions": presses }] }),
        );
        self
    }

    /// Waits until the page shows `text`, and returns all that it shows.
    #[track_caller]
    pub fn expect(&self, text: &str) -> String {
        let script = json!({ "script": "return document.readyState == 'complete' ? document.body.innerText : ''", "args": [] });
        let mut shown = String::new();
        let is_shown = eventually(|| {
            let reply = self.request("POST", "/execute/sync", &script).unwrap_or_default();
            shown = reply.as_str().unwrap_or_default().into();
            shown.contains(text)
        });
        assert!(is_shown, "the page never showed {text:?}:\n{shown}");
        shown
    }

    /// The value of a JavaScript expression, or of the promise that it gives.
    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// Runs a command of Chromium's DevTools protocol.
    #[track_caller]
    pub fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.post("/goog/cdp/execute", json!({ "cmd": command, "params": parameters }))
    }

    /// Whether the user's fingerprint, face or PIN unlocks the authenticator from now on.
    pub fn set_user_verified(&self, is_verified: bool) {
        self.post(&format!("{}/uv", self.authenticator), json!({ "isUserVerified": is_verified }));
    }

    /// The console's lines since the last call, such as a script's errors.
    pub fn console(&self) -> Vec<Value> {
        serde_json::from_value(self.post("/se/log", json!({ "type": "browser" }))).unwrap()
    }

    pub fn download(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.request("DELETE", "", &json!({}));
    }
}

#[track_caller]
fn on_path(program: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).map(|dir| dir.join(program)).find(|it| it.is_file());
    found.unwrap_or_else(|| panic!("{program} is not on PATH; `make test` installs the tools"))
}
