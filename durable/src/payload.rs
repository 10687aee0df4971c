//! Users' values as JSON.

use std::any::type_name;
use std::fmt::Display;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::error::{Error, ErrorKind};
use crate::limits::MAX_PAYLOAD_BYTES;

pub(crate) type Json = Box<RawValue>;

pub(crate) fn encode(value: &impl Serialize, what: impl Display) -> Result<Json, Error> {
    let json = serde_json::value::to_raw_value(value).map_err(|error| {
        Error::new(ErrorKind::Payload, format_args!("{what} cannot be written as JSON: {error}"))
    })?;
    check_size(json.get().len(), what)?;
    Ok(json)
}

/// Also refuses what could be written and never read, such as a NaN: a journal would keep it for good.
pub(crate) fn encode_checked<T>(value: &T, what: impl Display) -> Result<Json, Error>
where
    T: Serialize + DeserializeOwned,
{
    let json = encode(value, &what)?;
    decode::<T>(&json, what)?;
    Ok(json)
}

pub(crate) fn decode<T: DeserializeOwned>(json: &RawValue, what: impl Display) -> Result<T, Error> {
    serde_json::from_str(json.get()).map_err(|error| {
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

/// Whether the two are the same but for the order of keys, which a `HashMap` does not keep.
pub(crate) fn is_same(left: &RawValue, right: &RawValue) -> bool {
    let parse = |json: &RawValue| serde_json::from_str::<Value>(json.get()).ok();
    left.get() == right.get() || parse(left).is_some_and(|left| Some(left) == parse(right))
}
