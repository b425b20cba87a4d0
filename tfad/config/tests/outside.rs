//! What is checked of `email`, `webhook`, `exec` and `[smtp]`, and that the manual's examples load.
#![allow(clippy::unwrap_used)]

use std::path::Path;

use tfad_config::parse;

#[track_caller]
fn assert_fault(text: &str, cause: &str) {
    let error = parse(text, Path::new("f")).err().map(|e| e.to_string());
    let named = error.as_ref().is_some_and(|error| error.contains(cause));
    assert!(named, "{text}\nexpected {cause:?}, got {error:?}");
}

fn verifying(action: &str, keys: &str) -> String {
    format!(
        "smtp = {{ host = 'localhost', from = 'a@b' }}
         [[handler]]
         name = 'h'
         prepare = [{{ action = 'device' }}]
         verify = [{{ action = 'device' }}, {{ action = '{action}', {keys} }}]"
    )
}

#[test]
fn a_url_names_a_fixed_host_and_holds_no_password() {
    for (url, cause) in [
        ("ftp://h/", "must start with http"),
        ("{account.url}", "must start with http"),
        ("https://{rhost}/", "cannot hold a placeholder"),
        ("https://h{user}", "cannot hold a placeholder"),
        ("https://h:{response}/", "cannot hold a placeholder"),
        ("https:///x", "names no host"),
        ("https://u:p@h/", "in `credentials_file`"),
        ("https://h/?text=Code {user}", "percent-encoded"),
    ] {
        assert_fault(&verifying("webhook", &format!("url = '{url}'")), cause);
    }
}

#[test]
fn a_webhook_that_could_not_be_sent_or_would_pass_anything_does_not_load() {
    for (keys, cause) in [
        ("json = {}, form = {}", "not both"),
        ("method = 'GET', form.a = 'b'", "a GET has no body"),
        ("json.a = ['{usr}']", "unknown placeholder {usr}"),
        ("json.a = nan", "JSON has no"),
        ("headers = { 'a b' = 'c' }", "not the name of a header"),
        (r#"headers.A = "b\nc""#, "control character"),
        ("headers.content-length = '1'", "leave out"),
        ("form.key = '{credentials}'", "needs a `credentials_file`"),
        ("credentials_file = '/f', headers.Authorization = 'Bearer'", "say where"),
        ("credentials_file = 'f'", "not an absolute path"),
        ("expect = {}", "needs `status`, `json` or `body`"),
        ("expect.status = 404", "from 200 to 299"),
        ("expect.json.result = {}", "would match every reply"),
        ("expect = { json = 1, body = '1' }", "not both"),
        ("timeout = '3m'", "is not between"),
    ] {
        let keys = format!("url = 'https://h', {keys}");
        assert_fault(&verifying("webhook", &keys), cause);
    }
}

#[test]
fn a_faulty_recipient_or_command_does_not_load() {
    for (action, keys, cause) in [
        ("email", "to = 'a@b, c@d', subject = '', body = ''", "one address"),
        ("email", "to = 'a@b', subject = '', body = '{credentials}'", "only for webhooks"),
        ("exec", "command = []", "absolute path"),
        ("exec", "command = ['true']", "absolute path"),
        ("exec", "command = ['/bin/{user}']", "cannot hold a placeholder"),
    ] {
        assert_fault(&verifying(action, keys), cause);
    }
}

#[test]
fn a_faulty_mail_server_does_not_load() {
    let sound = "host = 'h'\nfrom = 'A <a@b>'";
    for (keys, cause) in [
        ("host = 'h:587'\nfrom = 'a@b'".into(), "the port goes in"),
        ("host = '::1'\nfrom = 'logins'".into(), "takes an address"),
        (format!("{sound}\nport = 0"), "not between"),
        (format!("{sound}\nuser = 'u'"), "go together"),
        (format!("{sound}\nuser = 'u'\npassword_file = '/f'\ntls = 'none'"), "in the clear"),
        (format!("{sound}\nca_file = '/f'\ntls = 'none'"), "no use"),
    ] {
        assert_fault(&format!("[smtp]\n{keys}"), cause);
    }
}

#[test]
fn the_examples_of_the_reference_pages_load() {
    // The end-to-end tests log in with the cookbook's examples, some of which are fragments.
    let guide = include_str!("../../../docs/handlers.md");
    let (before_the_cookbook, _) = guide.split_once("\n## Cookbook\n").unwrap();
    for page in [include_str!("../../../docs/man/tfad.toml.5.md"), before_the_cookbook] {
        let examples: Vec<_> = page.split("```toml\n").skip(1).collect();
        assert!(!examples.is_empty());
        for example in examples {
            parse(example.split("```").next().unwrap(), Path::new("f")).unwrap();
        }
    }
}
