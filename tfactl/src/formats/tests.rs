use data_encoding::{BASE32_NOPAD, BASE64, HEXLOWER};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::Format::{Csv, Google, Oath, Pskc, Uri};
use super::*;

/// The secret of RFC 4226 and RFC 6238.
const HEX: &str = "3132333435363738393031323334353637383930";
const BASE32: &str = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ";
/// RFC 6238 gives 14050471 for this time, which is in step 37037037.
const NOW: i64 = 1_111_111_111;

fn options() -> Options {
    let now = Timestamp::from_second(NOW).unwrap();
    Options { now: now.to_zoned_datetime(TimeZone::UTC), ..Options::default() }
}

fn read(format: Format, text: &str) -> Result<Vec<Entry>, String> {
    let text = text.replace("{hex}", HEX).replace("{base32}", BASE32);
    parse(format, text.as_bytes(), &options()).map(|contents| contents.entries)
}

fn seed(format: Format, text: &str) -> Seed {
    let [entry] = read(format, text).unwrap().try_into().unwrap();
    let seed = entry.seed.unwrap();
    assert_eq!(seed.secret.expose(), HEX);
    seed
}

/// The first complaint, about the file or about an entry.
fn complaint(format: Format, text: &str) -> String {
    let entries = match read(format, text) {
        Ok(entries) => entries,
        Err(cause) => return cause,
    };
    let complain = |entry: Entry| Some(format!("{}: {}", entry.line, entry.seed.err()?));
    entries.into_iter().find_map(complain).expect(text)
}

fn pskc(secret: &str, data: &str, policy: &str) -> String {
    format!(
        "<KeyContainer>\n<KeyPackage><DeviceInfo><SerialNo>007</SerialNo></DeviceInfo>\n\
         <Key Algorithm='urn:ietf:params:xml:ns:keyprov:pskc:hotp'><Data>\n\
         <Secret><PlainValue>{secret}</PlainValue></Secret>{data}</Data>\n\
         <Policy>{policy}</Policy></Key></KeyPackage></KeyContainer>"
    )
}

fn pskc_with_policy(policy: &str) -> String {
    pskc(&BASE64.encode(b"12345678901234567890"), "", policy)
}

/// A file of one HOTP device with this secret and counter.
fn file(format: Format, secret: &[u8], next: u64) -> String {
    let (hex, base32) = (HEXLOWER.encode(secret), BASE32_NOPAD.encode(secret));
    match format {
        Google => format!("{base32}\n\" HOTP_COUNTER {next}\n12345678\n"),
        Oath => format!("HOTP/E josé - {hex} {next}\n"),
        Uri => format!("otpauth://hotp/Shop:josé?secret={base32}&counter={next}\n"),
        Csv => format!("serial,user,hex secret,counter\n007,josé,{hex},{next}\n"),
        Pskc => {
            let counter = format!("<Counter><PlainValue>{next}</PlainValue></Counter>");
            pskc(&BASE64.encode(secret), &counter, "")
        }
        Format::U2f => unreachable!("it holds no secrets"),
    }
}

#[test]
fn googles_window_drift_and_used_steps_carry_over() {
    let text = "{base32}\n\" WINDOW_SIZE 4\n\" WINDOW_SIZE 9\n\" TIME_SKEW -2\n\" TOTP_AUTH\n\
                \" DISALLOW_REUSE 37037035 37037034 47037035\n\" RATE_LIMIT 3 30\n";
    let seed = seed(Google, text);
    assert_eq!((seed.behind, seed.ahead, seed.drift_steps), (1, 2, -2));
    assert_eq!(seed.next, 37_037_036);
}

#[test]
fn googles_scratch_codes_end_at_the_first_other_line() {
    let seed = seed(Google, "{base32}\n11111111\n\" TOTP_AUTH\n22222222\nx\n33333333");
    let codes = seed.scratch_codes.unwrap();
    let codes: Vec<_> = codes.iter().map(Secret::expose).collect();
    assert_eq!(codes, ["11111111", "22222222"]);
}

#[test]
fn oaths_last_code_is_found_whatever_zone_its_timestamp_is_in() {
    for time in ["2005-03-18T01:58:31L", "2005-03-18T10:58:31L", ""] {
        let line = format!("HOTP/T30/8 alice - {{hex}} 0 14050471 {time}");
        assert_eq!(seed(Oath, &line).next, 37_037_038, "{time}");
    }
}

#[test]
fn oaths_counter_is_spent_once_a_last_code_follows_it() {
    assert_eq!(seed(Oath, "HOTP alice - {hex} 7").next, 7);
    assert_eq!(seed(Oath, "HOTP alice - {hex} 7 162583").next, 8);
}

#[test]
fn a_uri_is_found_in_what_people_paste() {
    for line in [
        "otpauth://totp/A%20Co%3A%20alice?secret={base32}&algorithm=sha256&digits=8&period=60",
        "Tokens\nQR-Code:OTPAUTH://TOTP/alice?Digits=8&amp;SECRET={base32}%3D&period=60&algorithm=SHA-256",
        "\"otpauth://totp/A:alice?period=60&digits=8&algorithm=SHA256&secret={base32}\",",
    ] {
        let seed = seed(Uri, line);
        let found = (seed.algorithm, seed.digits, seed.period_seconds);
        assert_eq!(found, (Algorithm::HmacSHA256, 8, 60));
        assert_eq!(read(Uri, line).unwrap()[0].user.as_deref(), Some("alice"));
    }
}

#[test]
fn an_issuer_is_chosen_by_its_parameter_or_else_by_the_label() {
    let uris = ["Our%20Shop:a?", "b?issuer=Our+Shop&", "Our%20Shop:c?issuer=Bank&", "d?"];
    let text = uris.map(|uri| format!("otpauth://totp/{uri}secret={BASE32}\n")).concat();
    let options = Options { issuer: Some("Our Shop".into()), ..options() };
    let entries = parse(Uri, text.as_bytes(), &options).unwrap().entries;
    assert_eq!(Vec::from_iter(entries.iter().map(|it| it.is_skipped)), [false, false, true, true]);
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    for text in [
        "upn,serial number,secret key,time interval,manufacturer,model\n,007,{base32},60,A,B",
        "sep=;\nTokens, March\n\n;;\nUPN;Serial Number;Secret Key;TimeInterval\n;=\"007\";{base32};60,00\n;;;",
        "\"Seed\"\t\"S/N\"\t\"Period (seconds)\"\n\"{hex}\"\t'007\t60\n",
        "# serial, seed, type, digits, step\n007, {hex}, totp, 6, 60",
        "Order 12, week 3\n007; \"{hex}\"; TOTP;; 60;;",
    ] {
        assert_eq!(seed(Csv, text).period_seconds, 60, "{text}");
        assert_eq!(read(Csv, text).unwrap()[0].serial.as_deref(), Some("007"));
    }
}

#[test]
fn what_a_file_leaves_open_is_asked_for_by_its_flag() {
    for (text, flag) in [
        ("serial,secret,type\n1,ABCDEF234567ABCDEF234567,totp", "--secret-encoding"),
        ("serial,secret,type\n1,{hex},totp\n2,{base32},totp", "--secret-encoding"),
        ("1,{hex}", "--type"),
        ("1,{hex},7", "--type"),
        ("serial,secret,type,Stellen\n1,{hex},totp,8", "--column 4=digits"),
        ("serial,secret,type,crypto\n1,{hex},totp,2", "--column 4=algorithm"),
        ("serial,secret,type,start count\n1,{hex},hotp,99", "--column 4=counter"),
        ("serial,secret,type,refresh\n1,{hex},totp,45", "--column 4=period"),
        ("1,{hex},hotp,6,30,sha1", "--column 5=counter"),
    ] {
        assert!(complaint(Csv, text).contains(flag), "{text}");
    }
}

#[test]
fn a_bad_entry_is_named_by_its_line_and_cause() {
    for (format, text, expected) in [
        (Google, "{base32}\n\" TOTP_AUTH\n\" STEP_SIZE 61", "3: STEP_SIZE"),
        (Google, "{base32}\n\" HOTP_COUNTER 0", "1: it has neither"),
        (Oath, "# a\n\nHOTP/T45 alice - {hex}", "3: the type"),
        (Oath, "HOTP alice {hex}", "1: the line needs"),
        (Oath, "HOTP alice - 00", "1: the secret has 8 bits"),
        (Uri, "otpauth://totp/a?secret={base32}\nalice", "2: the line is no"),
        (Uri, "otpauth://totp/a?secret={base32}&digits=6&digits=8", "twice"),
        (Uri, "otpauth-migration://offline?data=x", "damaged"),
        (Csv, "1,{hex},totp\n\n\n1.23457E+11,{hex},totp", "4: a spreadsheet"),
        (Csv, "1,31x2,totp\n2,{hex},totp", "1: the secret is not hex"),
        (Csv, "1,{hex},totp\n\"2,{hex},totp\n3,{hex},totp", "2: a quote"),
        (Csv, "serial,key,seed,type\n1,{hex},00,totp", "2: column 3"),
        (Csv, "a,1,{base32},30,A,B", "header"),
        (Csv, "#N/A,{hex},totp\n2,{hex},totp", "1: a spreadsheet has put an error"),
        (Csv, "user,secret,type\n#REF!,{hex},totp", "2: a spreadsheet has put an error"),
        (Csv, "7654321.0,,0,{hex},,2025-06-07T08:09:10,", "1: the serial must be plain"),
        (Csv, "7654321,,0,{hex},,2025-06-07T08:09:10,\n7654322", "2: the secret of an OATH"),
        (
            Csv,
            "serial,secret,type\n1,abcdEFGHijklMNOPqrstUw==,totp",
            "2: the secret looks like base64",
        ),
        (Uri, "otpauth:/totp/a\notpauth://totp/b?secret={base32}", "1: the line is no"),
        (Uri, "otpauth://totp/a?secret={base32}&interval=60", "looks like the period"),
        (Pskc, "<!DOCTYPE a [<!ENTITY e SYSTEM 'other.xml'>]><a>&e;</a>", "DOCTYPE"),
        (Csv, " \r\n", "it is empty"),
        (Csv, &",".repeat(20_000), "line 1 has more than"),
        (Pskc, "<KeyContainer><KeyPackage>", "cut off"),
        (Pskc, &"<a b='/>'><!--</a>-->".repeat(100_000), "nest"),
    ] {
        let complaint = complaint(format, text);
        assert!(complaint.contains(expected), "{expected}: {complaint}");
    }
}

#[test]
fn a_pskc_policy_is_kept_or_the_key_is_refused() {
    let policy = "<ExpiryDate>2006-05-31T00:00:00Z</ExpiryDate><KeyUsage>OTP</KeyUsage>";
    let expires = seed(Pskc, &pskc_with_policy(policy)).expires.unwrap();
    assert_eq!(expires.to_string(), "2006-05-31T00:00:00Z");
    seed(Pskc, &pskc_with_policy("<ExpiryDate>9999-12-31T23:59:59Z</ExpiryDate>"));
    for (policy, cause) in [
        ("<ExpiryDate>2004-01-02</ExpiryDate>", "3: it expired on 2004-01-02"),
        ("<StartDate>2006-01-01T00:00:00</StartDate>", "not valid before"),
        ("<KeyUsage>OTP</KeyUsage><KeyUsage>Other</KeyUsage>", "cannot enforce"),
        ("<KeyUsage>Unlock</KeyUsage>", "does not allow"),
        ("<NumberOfTransactions>9</NumberOfTransactions>", "cannot enforce"),
        ("<PINPolicy PINUsageMode='Prepend'/>", "does not hold"),
        ("<PINPolicy PINUsageMode='Append'/>", "not typed before"),
        ("<PINPolicy PINKeyId='1'/>", "no PINUsageMode"),
        ("<PINPolicy PINUsageMode='Local' Days='9'/>", "has Days"),
        ("<PINPolicy PINUsageMode='Local'><Days/></PINPolicy>", "has Days"),
        ("<PINPolicy PINUsageMode='Prepend' MaxFailedAttempts='3'/>", "has MaxFailedAttempts"),
    ] {
        let complaint = complaint(Pskc, &pskc_with_policy(policy));
        assert!(complaint.contains(cause), "{complaint}");
    }
}

fn formats() -> impl Strategy<Value = Format> {
    proptest::sample::select(&[Google, Oath, Uri, Csv, Pskc][..])
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_secret_and_counter_survive_any_format_and_encoding(
        format in formats(),
        secret in proptest::collection::vec(any::<u8>(), 10..=64),
        next in 1..=u64::MAX,
        line_end in proptest::sample::select(&["\n", "\r\n", "\r", " \n\n"][..]),
        encoding in 0..4,
    ) {
        let text = file(format, &secret, next).replace('\n', line_end);
        let marked = format!("\u{feff}{text}");
        let bytes: Vec<u8> = match encoding {
            0 => text.into(),
            1 => marked.into(),
            2 => marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            _ => text.chars().map(|c| u8::try_from(c).unwrap()).collect(),
        };
        let [entry] = parse(format, &bytes, &options()).unwrap().entries.try_into().unwrap();
        let seed = entry.seed.unwrap();
        prop_assert_eq!(seed.secret.expose(), HEXLOWER.encode(&secret));
        prop_assert_eq!((seed.kind, seed.next), (DeviceKind::Hotp, next));
        prop_assert!(entry.user.is_none_or(|user| user == "josé"));
    }

    #[test]
    fn no_complaint_about_a_damaged_file_shows_its_secret(
        format in formats(),
        read_as in proptest::option::weighted(0.2, formats()),
        at in any::<proptest::sample::Index>(),
        removed in 0..12_usize,
        inserted in "[ ,;\"<>&=%:é\n0-9A-F]{0,3}",
    ) {
        let secret = b"12345678901234567890";
        let mut text: Vec<char> = file(format, secret, 5).chars().collect();
        let at = at.index(text.len());
        text.splice(at..text.len().min(at + removed), inserted.chars());
        let mut parsed = read(read_as.unwrap_or(format), &String::from_iter(text));
        if let Ok(entries) = &mut parsed {
            entries.retain(|entry| entry.seed.is_err());
        }
        let shown = format!("{parsed:?}");
        for spelling in [HEX, BASE32, &BASE64.encode(secret)] {
            prop_assert!(!shown.contains(&spelling[..16]), "{shown}");
            prop_assert!(!shown.contains(&spelling[spelling.len() - 18..]), "{shown}");
        }
    }
}
