//! A deserializer that takes off the marks that [`write`](super::write) puts on.

use std::fmt;

use serde::de::{
    Deserialize, DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};
use serde_json::value::RawValue;

use super::Marked;

/// Wraps a deserializer, a visitor or one of their parts, and passes itself on to what is inside.
pub(super) struct Exact<T>(pub(super) T);

type Name = &'static str;
type Names = &'static [Name];

macro_rules! with_visitor {
    ($($method:ident($($name:ident: $type:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $($name: $type,)* visitor: V) -> Result<V::Value, T::Error> {
            self.0.$method($($name,)* Exact(visitor))
        }
    )*};
}

impl<'de, T: Deserializer<'de>> Deserializer<'de> for Exact<T> {
    type Error = T::Error;

    with_visitor! {
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_f32() deserialize_f64() deserialize_bool() deserialize_char()
        deserialize_str() deserialize_string() deserialize_bytes() deserialize_byte_buf()
        deserialize_any() deserialize_ignored_any() deserialize_identifier()
        deserialize_unit() deserialize_seq() deserialize_map() deserialize_tuple(len: usize)
        deserialize_unit_struct(name: Name) deserialize_newtype_struct(name: Name)
        deserialize_tuple_struct(name: Name, len: usize)
        deserialize_struct(name: Name, fields: Names) deserialize_enum(name: Name, variants: Names)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, T::Error> {
        let json = <&RawValue>::deserialize(self.0)?.get();
        if json == "null" {
            return visitor.visit_none();
        }
        // A struct would also be read from an array.
        let marked = json.starts_with('{').then(|| serde_json::from_str::<Marked<&RawValue>>(json));
        let json = marked.and_then(Result::ok).map_or(json, |marked| marked.value.get());
        let mut inside = serde_json::Deserializer::from_str(json);
        visitor.visit_some(Exact(&mut inside)).map_err(Error::custom)
    }
}

macro_rules! plain {
    ($($method:ident($($name:ident: $type:ty)?))*) => {$(
        fn $method<E: Error>(self, $($name: $type)?) -> Result<T::Value, E> {
            self.0.$method($($name)?)
        }
    )*};
}

macro_rules! nested {
    ($($method:ident($access:ident))*) => {$(
        fn $method<A: $access<'de>>(self, access: A) -> Result<T::Value, A::Error> {
            self.0.$method(Exact(access))
        }
    )*};
}

/// Only what `serde_json` calls.
impl<'de, T: Visitor<'de>> Visitor<'de> for Exact<T> {
    type Value = T::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expecting(f)
    }

    plain! {
        visit_unit() visit_bool(value: bool) visit_f32(value: f32) visit_f64(value: f64)
        visit_i64(value: i64) visit_i128(value: i128) visit_u64(value: u64) visit_u128(value: u128)
        visit_str(value: &str) visit_borrowed_str(value: &'de str)
        visit_bytes(value: &[u8]) visit_borrowed_bytes(value: &'de [u8])
    }

    nested! {
        visit_newtype_struct(Deserializer) visit_seq(SeqAccess) visit_map(MapAccess)
        visit_enum(EnumAccess)
    }
}

impl<'de, T: DeserializeSeed<'de>> DeserializeSeed<'de> for Exact<T> {
    type Value = T::Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<T::Value, D::Error> {
        self.0.deserialize(Exact(deserializer))
    }
}

impl<'de, T: SeqAccess<'de>> SeqAccess<'de> for Exact<T> {
    type Error = T::Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, T::Error> {
        self.0.next_element_seed(Exact(seed))
    }
}

impl<'de, T: MapAccess<'de>> MapAccess<'de> for Exact<T> {
    type Error = T::Error;

    /// A key is a string, so it has no mark.
    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, T::Error> {
        self.0.next_key_seed(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, T::Error> {
        self.0.next_value_seed(Exact(seed))
    }
}

impl<'de, T: EnumAccess<'de>> EnumAccess<'de> for Exact<T> {
    type Error = T::Error;
    type Variant = Exact<T::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), T::Error> {
        self.0.variant_seed(seed).map(|(name, variant)| (name, Exact(variant)))
    }
}

impl<'de, T: VariantAccess<'de>> VariantAccess<'de> for Exact<T> {
    type Error = T::Error;

    fn unit_variant(self) -> Result<(), T::Error> {
        self.0.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, T::Error> {
        self.0.newtype_variant_seed(Exact(seed))
    }

    with_visitor! { tuple_variant(len: usize) struct_variant(fields: Names) }
}
