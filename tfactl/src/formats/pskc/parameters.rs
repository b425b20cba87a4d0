//! The parameters of a key, and the parts of them that are not understood.

use roxmltree::Node;
use tfad_api::admin::Algorithm;

use super::xml::Element;
use crate::formats::field;

const KEY: [&str; 9] = [
    "Issuer",
    "AlgorithmParameters",
    "KeyProfileId",
    "KeyReference",
    "FriendlyName",
    "Data",
    "UserId",
    "Policy",
    "Extensions",
];
const PARAMETERS: [&str; 3] = ["Suite", "ChallengeFormat", "ResponseFormat"];
const DATA: [&str; 5] = ["Secret", "Counter", "Time", "TimeInterval", "TimeDrift"];
/// RFC 6030 has `CheckDigit` in its text, and `CheckDigits` in its schema.
const CHECK_DIGIT: [&str; 2] = ["CheckDigits", "CheckDigit"];
const RESPONSE_FORMAT: [&str; 4] = ["Encoding", "Length", CHECK_DIGIT[0], CHECK_DIGIT[1]];
/// The attribute of `Suite` in which privacyIDEA names the hash.
const HASH: &str = "hashalgo";

pub fn algorithm(key: Node<'_, '_>) -> Result<Option<Algorithm>, String> {
    let names = |suite: Node<'_, '_>| [suite.content(), suite.value(HASH).unwrap_or("").into()];
    let names = parameters(key, "Suite").flat_map(names).filter(|name| !name.is_empty());
    only("hashes", names.map(|name| field::algorithm(&name)))
}

pub fn digits(key: Node<'_, '_>) -> Result<Option<u8>, String> {
    for format in parameters(key, "ResponseFormat") {
        let mut check_digit = CHECK_DIGIT.iter().filter_map(|name| format.value(name));
        let is_decimal =
            format.value("Encoding").is_none_or(|it| it.eq_ignore_ascii_case("DECIMAL"));
        if !is_decimal || check_digit.any(|it| it == "1" || it.eq_ignore_ascii_case("true")) {
            return Err("its codes are not plain decimal digits".into());
        }
    }
    let lengths = parameters(key, "ResponseFormat").filter_map(|format| format.value("Length"));
    only("lengths", lengths.map(field::digits))
}

/// Returns the name of something in `key` that could be a parameter, and is not understood.
pub fn unknown(key: Node<'_, '_>) -> Option<String> {
    let strange = |node: Node<'_, '_>, elements: &[&str], attributes: &[&str]| {
        node.other_elements(elements).chain(node.other_attributes(attributes)).next()
    };
    let has_text = |it: &Node<'_, '_>| !it.content().is_empty();
    let holders = || key.all("AlgorithmParameters");
    let formats = || parameters(key, "ResponseFormat");
    key.other_elements(&KEY)
        .chain(key.other_attributes(&["Id", "Algorithm"]))
        .chain(holders().filter_map(|it| strange(it, &PARAMETERS, &[])))
        .chain(parameters(key, "Suite").filter_map(|it| strange(it, &[], &[HASH])))
        .chain(formats().filter_map(|it| strange(it, &[], &RESPONSE_FORMAT)))
        .chain(holders().chain(formats()).filter(has_text).map(|it| it.label()))
        .chain(key.all("Data").filter_map(|it| strange(it, &DATA, &[])))
        .next()
}

fn parameters<'a, 'b>(key: Node<'a, 'b>, name: &str) -> impl Iterator<Item = Node<'a, 'b>> {
    key.all("AlgorithmParameters").flat_map(move |it| it.all(name))
}

/// Returns the value that all of `values` agree on, or `None` if there are none.
fn only<T: PartialEq>(
    plural: &str,
    values: impl Iterator<Item = Result<T, String>>,
) -> Result<Option<T>, String> {
    let mut values = values.collect::<Result<Vec<T>, String>>()?;
    values.dedup();
    if values.len() > 1 {
        return Err(format!("its parameters name two {plural}"));
    }
    Ok(values.pop())
}
