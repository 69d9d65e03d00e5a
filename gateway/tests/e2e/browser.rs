//! Headless Chromium inside a lab's host, driven by the DevTools protocol over a pair of pipes.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, ChildStdout, Stdio};

use gateway::lab::{Namespace, Process, wait_for};
use serde_json::{Value, json};

/// Chromium reads commands from descriptor 3 and answers on 4. Its sandbox does not run as root, and its
/// profile goes where the host's private /run does.
const LAUNCH: &str = "HOME=/run/browser TMPDIR=/run exec chromium --headless --no-sandbox --disable-gpu \
                      --no-proxy-server --disable-background-networking --user-data-dir=/run/browser \
                      --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --hide-scrollbars \
                      --remote-debugging-pipe about:blank 3<&0 4>&1 </dev/null >&2";

pub struct Browser {
    commands: ChildStdin,
    answers: BufReader<ChildStdout>,
    session: Option<Value>,
    /// All that it has said unasked: requests, console messages, exceptions.
    pub events: Vec<Value>,
    _process: Process,
}

impl Browser {
    pub fn open(host: &Namespace, url: &str) -> Self {
        let mut command = host.command("sh");
        command.args(["-c", LAUNCH]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut process = Process::spawn(command).unwrap();
        let (commands, answers) =
            (process.child().stdin.take().unwrap(), process.child().stdout.take().unwrap());
        let answers = BufReader::new(answers);
        let mut browser = Self { commands, answers, session: None, events: Vec::new(), _process: process };
        let tab = browser.call("Target.createTarget", json!({"url": "about:blank"}))["targetId"].take();
        let mut attached = browser.call("Target.attachToTarget", json!({"targetId": tab, "flatten": true}));
        browser.session = Some(attached["sessionId"].take());
        for domain in ["Network", "Runtime", "Log"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.call("Page.navigate", json!({"url": url}));
        browser
    }

    pub fn call(&mut self, method: &str, parameters: Value) -> Value {
        let mut command = json!({"id": 1, "method": method});
        command["params"] = parameters;
        self.session.iter().for_each(|session| command["sessionId"] = session.clone());
        write!(self.commands, "{command}\0").expect("this test needs chromium");
        loop {
            let mut bytes = Vec::new();
            self.answers.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "chromium has ended, or is not installed");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == 1 {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            self.events.push(message);
        }
    }

    pub fn evaluate(&mut self, script: &str) -> Value {
        self.call("Runtime.evaluate", json!({"expression": script, "returnByValue": true}))["result"]["value"]
            .take()
    }

    /// What a person reads in the first element that matches.
    pub fn text(&mut self, selector: &str) -> String {
        let text = self.evaluate(&format!("document.querySelector({selector:?})?.innerText"));
        text.as_str().unwrap_or_default().to_owned()
    }

    #[track_caller]
    pub fn wait_for_text(&mut self, selector: &str, words: &str) {
        let shown = wait_for("the page", || Ok(self.text(selector).contains(words)));
        assert!(shown.is_ok(), "no {words:?} in {selector} of:\n{}", self.text("body"));
    }

    /// With `SCREENSHOTS` set to a folder, the whole page is saved there for a person to look at.
    pub fn resize(&mut self, width: u32, scheme: &str) {
        let size = json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false});
        self.call("Emulation.setDeviceMetricsOverride", size);
        let features = json!([{"name": "prefers-color-scheme", "value": scheme}]);
        self.call("Emulation.setEmulatedMedia", json!({"features": features}));
        let Ok(folder) = std::env::var("SCREENSHOTS") else { return };
        let shot = self.call("Page.captureScreenshot", json!({"captureBeyondViewport": true}));
        let file = std::fs::File::create(format!("{folder}/{width}-{scheme}.png")).unwrap();
        let mut decoder = std::process::Command::new("base64")
            .arg("-d")
            .stdin(Stdio::piped())
            .stdout(file)
            .spawn()
            .unwrap();
        decoder.stdin.take().unwrap().write_all(shot["data"].as_str().unwrap().as_bytes()).unwrap();
        assert!(decoder.wait().unwrap().success());
    }
}
