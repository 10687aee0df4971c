//! Serving workflows to a [Restate](https://restate.dev) server, which keeps their journals.
//!
//! Each workflow's name becomes a Restate workflow with two handlers. Runs are controlled through the
//! server's own HTTP API:
//!
//! | to | send |
//! |---|---|
//! | register the endpoint | admin `POST /deployments` with `{"uri": "http://HOST:PORT"}` |
//! | start a run | ingress `POST /NAME/ID/run/send` with the input. The answer has an `invocationId` |
//! | get its result | ingress `GET /restate/workflow/NAME/ID/attach` |
//! | signal it | ingress `POST /NAME/ID/signal` with `{"name": "approval", "value": true}` |
//! | cancel it | admin `PATCH /invocations/INVOCATION_ID/cancel` |
//!
//! A value comes back with the status 200. Otherwise the status is 422 with the JSON of the workflow's
//! error as the `message`, 409 for a cancelled or killed run, 400 for input that does not decode, or 500 for a
//! defect. A new run gets the highest version, unless the header `fibrant-version` names another.
//!
//! The manual, `docs/restate.md` in fibrant's repository, has the rest.

mod attempts;
mod connection;
mod endpoint;
mod frames;
mod invocation;
mod journal;
mod signal;

pub use endpoint::Endpoint;
/// The release of Restate's SDK that [`Endpoint::bind`] takes services of.
pub use restate_sdk as sdk;

/// The Rust code in the manual is compiled and run with the crate's own examples.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/restate.md")]
mod manual {}
