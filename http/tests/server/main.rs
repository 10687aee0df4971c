//! The server, with clients in memory on virtual time, and with real ones on loopback.

mod bodies;
mod clients;
mod failures;
mod grpc;
mod limits;
mod listeners;
mod ownership;
mod stop;
mod stubborn;
mod support;
mod tools;
mod websockets;
