use std::collections::BTreeMap;
use std::fmt::Debug;

use serde_json::json;

use super::*;

#[track_caller]
fn round_trip<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) -> String {
    let json = encode_checked(&value, "it").unwrap();
    assert_eq!(decode::<T>(&json, "it").unwrap(), value);
    json.get().to_owned()
}

#[test]
fn only_a_some_that_would_be_lost_is_marked() {
    assert_eq!(
        round_trip((Some(1), None::<()>, Some(Some("null".to_owned())))),
        r#"[1,null,"null"]"#
    );
    assert_eq!(round_trip(Some(())), r#"{"$some":null}"#);
    assert_eq!(round_trip(Some(Some(()))), r#"{"$some":{"$some":null}}"#);
}

#[test]
fn marks_are_read_in_every_kind_of_container_and_beside_every_kind_of_value() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Newtype(Option<()>);
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Shape {
        Unit,
        Newtype(Newtype),
        Tuple(Option<Option<u8>>, Option<[u8; 1]>),
        Struct { map: BTreeMap<u32, Option<()>> },
    }
    let shapes = vec![
        Shape::Unit,
        Shape::Newtype(Newtype(Some(()))),
        Shape::Tuple(Some(None), Some([1])),
        Shape::Struct { map: [(1, Some(())), (2, None)].into() },
    ];
    round_trip((shapes, u128::MAX, i128::MIN, -1, 0.1_f32, 0.1, true, 'é', "a\n".to_owned()));
}

#[test]
fn data_that_looks_like_a_mark_is_kept() {
    for value in [json!(null), json!({"$some": null}), json!({"$some": 1, "b": 2}), json!("$some")]
    {
        round_trip((Some(value.clone()), Some(Some(value.clone())), value));
    }
}

#[test]
fn what_would_come_back_changed_is_refused() {
    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    enum Buffered {
        Unit(Option<()>),
        Any(Option<Value>),
    }
    for result in
        [encode(&Some(f32::INFINITY), "it"), encode_checked(&Buffered::Unit(Some(())), "it")]
    {
        assert_eq!(result.unwrap_err().kind(), ErrorKind::Payload);
    }
}

#[test]
fn a_mark_does_not_lift_the_limit_on_depth() {
    #[derive(Debug, Deserialize)]
    struct List(#[expect(dead_code)] Vec<Option<List>>);
    let deep = format!(r#"{}{{"$some":[]}}{}"#, "[".repeat(10_000), "]".repeat(10_000));
    let error = decode::<List>(&RawValue::from_string(deep).unwrap(), "it").unwrap_err();
    assert!(error.to_string().contains("recursion limit"), "{error}");
}
