//! Every page. A value from outside enters one only through [`Text`] or [`name`].
//!
//! A form has no `action`, so it goes back to its own link. Its field `do` says what it asks for.

use hyper::{Response, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use qrcode::render::svg;
use qrcode::{EcLevel, QrCode};
use tfad_api::web::{Added, AppKey, ApprovalPage, Challenge, InvitationPage};

use crate::html::{Text, name, page, time};

type Page = Response<String>;

pub fn front() -> Page {
    let main = "<p>This site sets up second factors and approves logins.</p>
<p>Open the link from your invitation, or the one that your login shows.</p>";
    page(StatusCode::OK, "Second factor", main)
}

pub fn gone() -> Page {
    let main = "<p>It may have been used, have expired, or have a typo.</p>
<p>To approve a login, log in again for a new link. Each lasts two minutes.</p>
<p>To set up your second factor, ask your administrator for a new invitation.</p>";
    page(StatusCode::NOT_FOUND, "This link does not work", main)
}

pub fn unavailable() -> Page {
    let main = "<p>Try again in a moment. If it stays this way, tell your administrator.</p>
<p>A login still takes a code or a recovery code in place of an approval.</p>";
    page(StatusCode::SERVICE_UNAVAILABLE, "This page is out of order", main)
}

pub fn refusal(status: StatusCode, title: &str, advice: &str) -> Page {
    page(status, title, &format!("<p>{}</p>", Text(advice)))
}

pub fn invitation(invitation: &InvitationPage, mistake: Option<&str>) -> Page {
    let mut main = format!(
        "<p>This is for the account <strong>{}</strong> at <strong>{}</strong>. \
         If that is not you, close this page.</p>\n{}\n",
        name(&invitation.user),
        name(&invitation.issuer),
        alert(mistake),
    );
    if let Some(challenge) = &invitation.passkey {
        let controls = r#"<button aria-describedby="about-passkey">Add a passkey</button>
<p class="note" id="about-passkey">Approve each login with your fingerprint, face or PIN. It needs no app.</p>"#;
        main += &passkey_form("passkey", challenge, controls);
    }
    if invitation.takes_app {
        main += r#"<form method="post">
<input type="hidden" name="do" value="app">
<button class="second" aria-describedby="about-app">Use an authenticator app</button>
<p class="note" id="about-app">Type a code from the app at each login.</p>
</form>
"#;
    }
    let expires = time(invitation.expires);
    main += &format!(r#"<p class="note">This link adds one device, until {expires}.</p>"#);
    page(status(mistake), "Set up your second factor", &main)
}

pub fn app_key(app: &AppKey, mistake: Option<&str>) -> Page {
    let groups = app.key.expose().as_bytes().chunks(4).map(String::from_utf8_lossy);
    let key = Vec::from_iter(groups).join(" ");
    let state_of_input = if mistake.is_some() { r#" aria-invalid="true" autofocus"# } else { "" };
    let main = format!(
        r#"<h2>1. Add the account {user} to the app</h2>
<div class="qr" role="img" aria-label="A QR code for the app to scan">{qr_code}</div>
<p><a class="button second" href="{uri}">Open the app on this device</a></p>
<p>Or type this key: <code id="key" class="key">{key}</code> {settings}</p>
<h2>2. Confirm it</h2>
{alert}
<form method="post">
<input type="hidden" name="do" value="confirm">
<input type="hidden" name="state" value="{state}">
<label for="code">The code that the app shows</label>
<input id="code" name="code" inputmode="numeric" autocomplete="one-time-code" maxlength="16" aria-describedby="alert" required{state_of_input}>
<button>Confirm</button>
</form>"#,
        user = name(&app.user),
        qr_code = qr_code(app.uri.expose()),
        uri = Text(app.uri.expose()),
        key = Text(&key),
        settings = Text(app.settings.trim_end()),
        alert = alert(mistake),
        state = Text(&app.state),
    );
    page(status(mistake), "Use an authenticator app", &main)
}

pub fn passkey_added(added: &Added) -> Page {
    let next = "a login shows a link. Open it, choose Approve, and press Enter at the login.";
    with_recovery_codes("Your passkey is added", next, added)
}

pub fn app_added(added: &Added) -> Page {
    with_recovery_codes("Your app is added", "a login asks for the code that the app shows.", added)
}

fn with_recovery_codes(title: &str, next: &str, added: &Added) -> Page {
    let (user, issuer) = (name(&added.user), name(&added.issuer));
    let mut main =
        format!("<p>For <strong>{user}</strong> at <strong>{issuer}</strong>, {next}</p>\n");
    let codes: Vec<&str> = added.recovery_codes.iter().map(|code| code.expose()).collect();
    if codes.is_empty() {
        main += "<p>Your recovery codes stay as they are.</p>";
        return page(StatusCode::OK, title, &main);
    }
    let heading =
        format!("Recovery codes for {} at {}. Each works once.", added.user, added.issuer);
    let file = format!("{heading}\n\n{}\n", codes.join("\n"));
    let items = codes.iter().map(|code| format!("<li><code>{}</code></li>\n", Text(code)));
    main += &format!(
        r#"<h2>Save your recovery codes</h2>
<p>If you lose the device, type one of these at the login. Each works once. <strong>They are shown only now.</strong></p>
<ul id="codes" class="codes">
{items}</ul>
<div class="row">
<button id="copy" class="second" hidden>Copy</button>
<a class="button second" download="recovery-codes.txt" href="data:text/plain;charset=utf-8,{file}">Download</a>
<button id="print" class="second" hidden>Print</button>
</div>
<p id="status" class="note" role="status"></p>"#,
        items = String::from_iter(items),
        file = utf8_percent_encode(&file, NON_ALPHANUMERIC),
    );
    page(StatusCode::OK, title, &main)
}

pub fn approval(approval: &ApprovalPage, mistake: Option<&str>) -> Page {
    let login = &approval.login;
    let facts = [
        ("User", Some(name(&login.user))),
        ("Asked by", login.ruser.as_deref().filter(|ruser| *ruser != login.user).map(name)),
        ("Host", Some(name(&login.host))),
        ("Service", Some(name(&login.service))),
        ("From", Some(login.rhost.as_deref().map_or("the host itself".into(), name))),
        ("Time", Some(time(approval.time))),
    ];
    let facts = facts
        .into_iter()
        .filter_map(|(term, value)| Some(format!("<dt>{term}</dt><dd>{}</dd>\n", value?)));
    let (advice, label) = match &approval.approver {
        None => (
            "Approve only a login that you began yourself, just now.".into(),
            "The number that your login shows",
        ),
        Some(approver) => (
            format!(
                "This login needs the approval of <strong>{}</strong>. \
                 Approve only if you know who is asking, and why.",
                name(approver)
            ),
            "The number that their login shows",
        ),
    };
    let mut controls = String::new();
    if approval.asks_for_number {
        controls = format!(
            r#"<label for="number">{label}</label>
<input id="number" name="number" inputmode="numeric" autocomplete="off" maxlength="8" aria-describedby="alert" required>
"#
        );
    }
    controls += "<button>Approve</button>";
    let main = format!(
        r#"<dl>
{facts}</dl>
<p>{advice}</p>
{alert}
{approve}<form method="post">
<input type="hidden" name="do" value="deny">
<button class="second danger">Deny</button>
</form>"#,
        facts = String::from_iter(facts),
        alert = alert(mistake),
        approve = passkey_form("approve", &approval.challenge, &controls),
    );
    page(status(mistake), "Approve this login?", &main)
}

pub fn approved() -> Page {
    let main = "<p>Now press <kbd>Enter</kbd> at the login.</p>\n<p>You can close this page.</p>";
    page(StatusCode::OK, "Approved", main)
}

pub fn denied() -> Page {
    let main = "<p>That login is refused, and the log has a note of it.</p>
<p>If you did not expect it, someone may have the account's password. \
Have it changed, and tell your administrator.</p>";
    page(StatusCode::OK, "Denied", main)
}

/// A form that the script sends once it has put the passkey's answer in `credential`.
fn passkey_form(purpose: &str, challenge: &Challenge, controls: &str) -> String {
    let (options, state) = (Text(&challenge.options), Text(&challenge.state));
    format!(
        r#"<form method="post" data-passkey="{options}">
<input type="hidden" name="do" value="{purpose}">
<input type="hidden" name="state" value="{state}">
<input type="hidden" name="credential">
<noscript><p class="alert">A passkey needs JavaScript, which is off in this browser.</p></noscript>
{controls}
</form>
"#
    )
}

/// The place for what went wrong. The script writes there too, so it exists even while empty.
fn alert(mistake: Option<&str>) -> String {
    format!(r#"<p id="alert" class="alert" role="alert">{}</p>"#, Text(mistake.unwrap_or_default()))
}

fn status(mistake: Option<&str>) -> StatusCode {
    mistake.map_or(StatusCode::OK, |_| StatusCode::UNPROCESSABLE_ENTITY)
}

/// An `<svg>` element, black on white in either theme, since some apps read no other.
fn qr_code(uri: &str) -> String {
    let code = QrCode::with_error_correction_level(uri, EcLevel::M);
    let image = code.map(|code| code.render::<svg::Color<'_>>().build()).unwrap_or_default();
    image.find("<svg").map(|start| image[start..].into()).unwrap_or_default()
}
