//! PSKC files, encrypted by the openssl tool.

use std::process::Command;

use tfa_tests::{Rig, Run, Status, run, unix_time};

use super::{CODES, import};

const SECRET: &str = "12345678901234567890";
const KEY: &str = "000102030405060708090a0b0c0d0e0f";
const MAC_KEY: &str = "a key for the MAC";

fn sh(script: &str, input: &str) -> String {
    let mut command = Command::new("bash");
    command.args(["-eo", "pipefail", "-c", script]);
    run(command, input).ok().stdout.trim().into()
}

fn plain(text: &str) -> String {
    format!("<p:PlainValue>\n {}\n</p:PlainValue>", sh("openssl base64", text))
}

/// The elements of an encrypted value, and their MAC.
fn encrypt(text: &str, key: &str) -> (String, String) {
    let bits = key.len() * 4;
    let cipher = format!("openssl enc -aes-{bits}-cbc -K {key} -iv {}", "41".repeat(16));
    let value = sh(&format!("(printf {}; {cipher}) | openssl base64", "A".repeat(16)), text);
    let digest = format!("openssl dgst -sha256 -binary -hmac '{MAC_KEY}'");
    let mac = sh(&format!("base64 -d | {digest} | openssl base64"), &value);
    let elements = format!(
        "<x:EncryptionMethod Algorithm='http://www.w3.org/2001/04/xmlenc#aes{bits}-cbc'/>\
         <x:CipherData><x:CipherValue>{value}</x:CipherValue></x:CipherData>"
    );
    (elements, format!("<p:ValueMAC>{mac}</p:ValueMAC>"))
}

fn sealed(text: &str, key: &str) -> String {
    let (elements, mac) = encrypt(text, key);
    format!("<p:EncryptedValue>{elements}</p:EncryptedValue>{mac}")
}

fn mac_method(key: &str) -> String {
    let algorithm = "http://www.w3.org/2001/04/xmldsig-more#hmac-sha256";
    let (elements, _) = encrypt(MAC_KEY, key);
    format!("<p:MACMethod Algorithm='{algorithm}'><p:MACKey>{elements}</p:MACKey></p:MACMethod>")
}

fn package(id: &str, kind: &str, secret: &str, policy: &str) -> String {
    format!(
        "\n<p:KeyPackage><p:DeviceInfo><p:SerialNo>{id}</p:SerialNo></p:DeviceInfo>\
         <p:Key Id='{id}' Algorithm='urn:ietf:params:xml:ns:keyprov:pskc:{kind}'>\
         <p:Data><p:Secret>{secret}</p:Secret></p:Data><p:Policy>{policy}</p:Policy>\
         </p:Key></p:KeyPackage>"
    )
}

fn container(parts: &[&str]) -> String {
    format!(
        "<?xml version='1.0'?>\n<p:KeyContainer xmlns:p='urn:ietf:params:xml:ns:keyprov:pskc' \
         xmlns:x='http://www.w3.org/2001/04/xmlenc#'>{}</p:KeyContainer>",
        parts.concat()
    )
}

fn import_with(rig: &Rig, flag: &str, key: &str, file: &str) -> Run {
    let key = rig.write("key", key);
    import(rig, &format!("pskc --user alice {flag} {}", key.display()), file)
}

#[test]
fn a_shared_key_opens_a_file_and_any_fault_in_it_changes_nothing() {
    let rig = Rig::new();
    let (elements, mac) = encrypt("another token's secret", KEY);
    let first = package("1", "hotp", &sealed(SECRET, KEY), "");
    let second = format!("<p:EncryptedValue>{elements}</p:EncryptedValue>{mac}");
    let file = container(&[&mac_method(KEY), &first, &package("2", "totp", &second, "")]);
    let with_key = |key: &str, file: &str| import_with(&rig, "--key-file", key, file);

    import(&rig, "pskc", &file).exits(3).says("--key-file");
    with_key(&KEY.replace('f', "e"), &file).exits(3).says("the key is wrong");
    with_key(KEY, &file.replace(&mac, &encrypt("x", KEY).1)).exits(3).says("MAC at line 4 fails");
    with_key(KEY, &file.replace(&mac, "")).exits(3).says("MAC at line 4 is missing");
    with_key(KEY, &file.replace(&mac_method(KEY), "")).exits(3).says("no MACMethod");
    with_key(KEY, &file[..file.len() - 17]).exits(3).says("cut off");
    assert!(rig.account("alice").devices.is_empty());

    with_key(&format!("{}\r\n", KEY.to_uppercase()), &file).ok().says("2 added");
    assert_eq!(rig.login("alice", CODES[0]), Status::Success);
}

#[test]
fn an_encrypted_file_opens_with_its_tags_in_lower_case_as_privacyidea_writes_them() {
    let file = container(&[&mac_method(KEY), &package("1", "hotp", &sealed(SECRET, KEY), "")]);
    let lower_tag = |piece: &str| {
        let (text, tag) = piece.split_once('<').unwrap();
        format!("{text}<{}", tag.to_lowercase())
    };
    let (rig, file) = (Rig::new(), String::from_iter(file.split_inclusive('>').map(lower_tag)));
    import_with(&rig, "--key-file", KEY, &file).ok();
    assert_eq!(rig.login("alice", CODES[0]), Status::Success);
}

#[test]
fn a_passphrase_opens_a_file() {
    let rig = Rig::new();
    let derive = "openssl kdf -keylen 32 -kdfopt digest:SHA256 -kdfopt 'pass:open\u{a0}sesame' \
                  -kdfopt salt:pepper -kdfopt iter:77 PBKDF2";
    let key = sh(derive, "").replace(':', "");
    let method = "<p:EncryptionKey><DerivedKey><KeyDerivationMethod><PBKDF2-params>\
        <Salt><Specified>cGVwcGVy</Specified></Salt><IterationCount>77</IterationCount>\
        <KeyLength>32</KeyLength>\
        <PRF Algorithm='http://www.w3.org/2001/04/xmldsig-more#hmac-sha256'/>\
        </PBKDF2-params></KeyDerivationMethod></DerivedKey></p:EncryptionKey>";
    let token = package("1", "hotp", &sealed(SECRET, &key), "");
    let file = container(&[method, &mac_method(&key), &token]);
    let with = |passphrase| import_with(&rig, "--passphrase-file", passphrase, &file);

    import(&rig, "pskc", &file).exits(3).says("--passphrase-file");
    with("open barley\n").exits(3).says("the passphrase is wrong");
    with("\u{feff}open\u{a0}sesame\r\n").ok();
    assert_eq!(rig.login("alice", CODES[0]), Status::Success);
}

#[test]
fn a_file_for_a_certificate_is_refused_as_such() {
    let method = "<p:EncryptionKey><X509Data/></p:EncryptionKey>";
    let file = container(&[method, &package("1", "hotp", &sealed(SECRET, KEY), "")]);
    import(&Rig::new(), "pskc", file).exits(3).says("encrypted to a certificate");
}

#[test]
fn a_keys_pin_and_expiry_hold_at_login() {
    let rig = Rig::builder().fake_clock().start();
    let tomorrow = sh(&format!("date -u +%FT%TZ -d @{}", unix_time() + 86_400), "");
    let policy = format!(
        "<p:PINPolicy PINKeyId='2' PINUsageMode='Prepend'/><p:ExpiryDate>{tomorrow}</p:ExpiryDate>"
    );
    let token = package("1", "hotp", &plain(SECRET), &policy);
    let file = container(&[&token, &package("2", "pin", &plain("4711"), "")]);
    import(&rig, "pskc --user alice", file).ok().says("PIN");
    let listed = rig.tfactl(&["list", "alice", "--json"]).ok().json();
    assert_eq!(listed["devices"][0]["expires"], tomorrow);
    rig.tfactl(&["list", "alice"]).ok().says("enabled, expires 2");
    assert_eq!(rig.login("alice", CODES[0]), Status::AuthErr);
    assert_eq!(rig.login("alice", &format!("4711{}", CODES[0])), Status::Success);
    rig.set_clock(2 * 86_400);
    assert_eq!(rig.login("alice", &format!("4711{}", CODES[1])), Status::AuthErr);
}

#[test]
fn a_pin_that_the_token_checks_is_not_typed_before_the_code() {
    let rig = Rig::new();
    let policy = "<p:PINPolicy PINKeyId='2' PINUsageMode='Local' MaxFailedAttempts='3'/>";
    let token = package("1", "hotp", &plain(SECRET), policy);
    let file = container(&[&token, &package("2", "pin", &plain("4711"), "")]);
    import(&rig, "pskc --user alice", file).ok().says("the token itself checks its PIN");
    assert_eq!(rig.login("alice", CODES[0]), Status::Success);
}

#[test]
fn an_encrypted_file_without_any_mac_is_refused() {
    let (elements, _) = encrypt(SECRET, KEY);
    let secret = format!("<p:EncryptedValue>{elements}</p:EncryptedValue>");
    let file = container(&[&package("1", "hotp", &secret, "")]);
    import_with(&Rig::new(), "--key-file", KEY, &file).exits(3).says("no MACMethod");
}

#[test]
fn an_encrypted_counter_that_could_be_text_or_binary_is_never_guessed() {
    let rig = Rig::new();
    let token = |counter: &str| {
        let data = format!("<p:Counter>{}</p:Counter></p:Data>", sealed(counter, KEY));
        let secret = plain(&format!("{SECRET}{counter}"));
        package(counter, "hotp", &secret, "").replace("</p:Data>", &data)
    };
    let with = |flags: &str, counters: &[&str]| {
        let tokens: String = counters.iter().copied().map(token).collect();
        let file = container(&[&mac_method(KEY), &tokens]);
        import_with(&rig, &format!("--dry-run {flags}--key-file"), KEY, &file)
    };
    with("", &["0"]).exits(3).says("--number-encoding");
    with("--number-encoding text ", &["0"]).ok().says("counter 0,");
    with("--number-encoding binary ", &["0"]).ok().says("counter 48,");
    with("", &["0", "A"]).ok().says("counter 48,").says("counter 65,");
}
