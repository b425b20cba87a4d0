//! Serde types to and from `a{sv}`.
//!
//! Booleans travel as `b`, integers as `x`, other numbers as `d`, texts as `s`, lists as `av`
//! and structures as `a{sv}`. An absent value is left out. Any integer type and any array type
//! is accepted.

use std::collections::HashMap;
use std::io;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use zbus::Variant;

use crate::wire::invalid;

pub type Dictionary<'a> = HashMap<String, Variant<'a>>;

pub fn encode(value: &impl Serialize) -> io::Result<Dictionary<'static>> {
    match serde_json::to_value(value).map_err(invalid)? {
        Value::Object(fields) => Ok(to_dictionary(fields)),
        _ => Err(invalid("not a structure")),
    }
}

pub fn decode<T: DeserializeOwned>(dictionary: Dictionary<'_>) -> io::Result<T> {
    let fields = dictionary.iter().map(|(key, value)| Ok((key.clone(), to_value(value)?)));
    serde_json::from_value(Value::Object(fields.collect::<io::Result<_>>()?)).map_err(invalid)
}

/// Decodes the arguments of a call. An unknown name is an error, because a misspelt `dry_run` must
/// not mean a real run.
pub fn decode_arguments<T: Serialize + DeserializeOwned>(
    dictionary: Dictionary<'_>,
) -> io::Result<T> {
    let names: Vec<String> = dictionary.keys().cloned().collect();
    let arguments = decode(dictionary)?;
    let known = serde_json::to_value(&arguments).map_err(invalid)?;
    match names.iter().find(|name| known.get(name).is_none()) {
        Some(name) => Err(invalid(format!("unknown field {name:?}"))),
        None => Ok(arguments),
    }
}

fn to_dictionary(fields: Map<String, Value>) -> Dictionary<'static> {
    fields.into_iter().filter_map(|(key, value)| Some((key, to_variant(value)?))).collect()
}

fn to_variant(value: Value) -> Option<Variant<'static>> {
    Some(match value {
        Value::Null => return None,
        Value::Bool(value) => value.into(),
        Value::Number(number) => number
            .as_i64()
            .map(Variant::from)
            .or_else(|| number.as_u64().map(Variant::from))
            .or_else(|| number.as_f64().map(Variant::from))?,
        Value::String(text) => text.into(),
        Value::Array(items) => items.into_iter().filter_map(to_variant).collect::<Vec<_>>().into(),
        Value::Object(fields) => to_dictionary(fields).into(),
    })
}

fn to_value(variant: &Variant<'_>) -> io::Result<Value> {
    Ok(match variant {
        Variant::Bool(value) => (*value).into(),
        Variant::U8(number) => (*number).into(),
        Variant::I16(number) => (*number).into(),
        Variant::U16(number) => (*number).into(),
        Variant::I32(number) => (*number).into(),
        Variant::U32(number) => (*number).into(),
        Variant::I64(number) => (*number).into(),
        Variant::U64(number) => (*number).into(),
        Variant::F64(number) => (*number).into(),
        Variant::Str(text) => text.as_str().into(),
        Variant::Variant(inner) => to_value(inner)?,
        Variant::Array(items) => items.inner().iter().map(to_value).collect::<Result<_, _>>()?,
        Variant::Dict(fields) => {
            let fields = fields.iter().map(|(key, value)| match key {
                Variant::Str(key) => Ok((key.to_string(), to_value(value)?)),
                _ => Err(invalid("a dictionary's keys must be strings")),
            });
            Value::Object(fields.collect::<io::Result<_>>()?)
        }
        _ => return Err(invalid("an argument has a type that no method takes")),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use zbus::Message;

    use super::*;

    #[test]
    fn nested_values_survive_a_message() {
        let value = json!({"a": [{"b": u64::MAX, "c": []}, {}], "d": -1, "e": "é", "f": 0.5});
        let message = Message::method_call("/", "M").build(&encode(&value).unwrap());
        let body = message.unwrap().body();
        assert_eq!(decode::<Value>(body.deserialize().unwrap()).unwrap(), value);
    }
}
