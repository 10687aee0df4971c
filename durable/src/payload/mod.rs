//! Users' values as JSON.
//!
//! Plain JSON has `null` for `Some(())` and `Some(None)` as well as for `None`. Such a `Some` is written
//! as `{"$some": value}`, and so is one whose value looks like that. All else is plain.

mod read;
#[cfg(test)]
mod tests;
mod write;

use std::any::type_name;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::iter::zip;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::error::{Error, ErrorKind};
use crate::limits::MAX_PAYLOAD_BYTES;

pub(crate) type Json = Box<RawValue>;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Marked<T> {
    #[serde(rename = "$some")]
    value: T,
}

fn may_have_mark(json: &RawValue) -> bool {
    json.get().contains(r#""$some""#)
}

pub(crate) fn encode(value: &impl Serialize, what: impl Display) -> Result<Json, Error> {
    let json = serde_json::value::to_raw_value(&write::Exact(value)).map_err(|error| {
        Error::new(ErrorKind::Payload, format_args!("{what} cannot be written as JSON: {error}"))
    })?;
    check_size(json.get().len(), what)?;
    Ok(json)
}

/// Also refuses what could be written and not read back: a journal would keep it for good.
pub(crate) fn encode_checked<T>(value: &T, what: impl Display) -> Result<Json, Error>
where
    T: Serialize + DeserializeOwned,
{
    let json = encode(value, &what)?;
    let decoded = decode::<T>(&json, &what)?;
    // Where serde buffers, it takes a mark for data. Lengths are compared, as a set has no order.
    if may_have_mark(&json) && encode(&decoded, &what)?.get().len() != json.get().len() {
        let message = format!(
            "{what} would be read back changed: a `Some` of `()`, `None` or null cannot be kept in \
             a flattened field, or in an untagged or internally tagged enum"
        );
        return Err(Error::new(ErrorKind::Payload, message));
    }
    Ok(json)
}

pub(crate) fn decode<T: DeserializeOwned>(json: &RawValue, what: impl Display) -> Result<T, Error> {
    let decoded = if may_have_mark(json) {
        // Each option gets a parser of its own, so the limit on depth is applied to the whole first.
        serde_json::from_str::<Value>(json.get()).and_then(|_| {
            T::deserialize(read::Exact(&mut serde_json::Deserializer::from_str(json.get())))
        })
    } else {
        serde_json::from_str(json.get())
    };
    decoded.map_err(|error| {
        let message = format!("{what} does not decode as `{}`: {error}", type_name::<T>());
        Error::new(ErrorKind::Payload, message)
    })
}

pub(crate) fn check_size(bytes: usize, what: impl Display) -> Result<(), Error> {
    if bytes <= MAX_PAYLOAD_BYTES {
        return Ok(());
    }
    let message = format!("{what} has {bytes} bytes of JSON, and the limit is {MAX_PAYLOAD_BYTES}");
    Err(Error::new(ErrorKind::TooLarge, message))
}

/// Takes JSON that a user has written out.
pub(crate) fn parse(text: &str, what: impl Display) -> Result<Json, Error> {
    check_size(text.len(), &what)?;
    // A raw value alone has no limit on its depth.
    serde_json::from_str::<Value>(text)
        .and_then(|_| serde_json::from_str(text))
        .map_err(|why| Error::new(ErrorKind::Payload, format_args!("{what} is not JSON: {why}")))
}

/// Whether the two are the same once they have been read as a `T`, which may have gained or lost
/// fields since one of them was written.
pub(crate) fn is_same_as<T: Serialize + DeserializeOwned>(
    left: &RawValue,
    right: &RawValue,
) -> bool {
    let rewrite = |json| decode::<T>(json, "").and_then(|value| encode(&value, ""));
    matches!((rewrite(left), rewrite(right)), (Ok(left), Ok(right)) if is_same(&left, &right))
}

/// Whether the two are the same but for the order of keys, which a `HashMap` does not keep.
///
/// Numbers are compared as text, since a `Value` rounds those that do not fit in 64 bits.
pub(crate) fn is_same(left: &RawValue, right: &RawValue) -> bool {
    fn both<'a, T: Deserialize<'a>>(left: &'a RawValue, right: &'a RawValue) -> Option<(T, T)> {
        serde_json::from_str(left.get()).ok().zip(serde_json::from_str(right.get()).ok())
    }
    if left.get() == right.get() {
        true
    } else if let Some((left, right)) = both::<BTreeMap<String, &RawValue>>(left, right) {
        left.keys().eq(right.keys())
            && zip(left.values(), right.values()).all(|(l, r)| is_same(l, r))
    } else if let Some((left, right)) = both::<Vec<&RawValue>>(left, right) {
        left.len() == right.len() && zip(left, right).all(|(l, r)| is_same(l, r))
    } else {
        both::<String>(left, right).is_some_and(|(left, right)| left == right)
    }
}
