//! A server's limits, and what they mean for hyper.

use std::time::Duration;

use hyper::server::conn::{http1, http2};

use crate::protocol::Executor;
use crate::timer::Timer;

const MAX_HEADER_BYTES: u32 = 64 << 10;

type Adjustments<B> = Vec<Box<dyn Fn(&mut B) + Send + Sync>>;

pub(crate) struct Settings {
    pub(crate) grace: Duration,
    pub(crate) header_timeout: Duration,
    pub(crate) max_connections: usize,
    pub(crate) max_streams: u32,
    pub(crate) http1: Adjustments<http1::Builder>,
    pub(crate) http2: Adjustments<http2::Builder<Executor>>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            grace: Duration::from_secs(10),
            header_timeout: Duration::from_secs(30),
            max_connections: usize::MAX,
            max_streams: 200,
            http1: Vec::new(),
            http2: Vec::new(),
        }
    }
}

impl Settings {
    pub(crate) fn http1_builder(&self) -> http1::Builder {
        let mut builder = http1::Builder::new();
        builder
            .timer(Timer)
            // The connection keeps this limit itself, for both protocols.
            .header_read_timeout(None)
            .max_header_size(MAX_HEADER_BYTES as usize);
        self.http1.iter().for_each(|adjust| adjust(&mut builder));
        builder
    }

    pub(crate) fn http2_builder(&self, executor: Executor) -> http2::Builder<Executor> {
        let mut builder = http2::Builder::new(executor);
        builder
            .timer(Timer)
            .max_header_list_size(MAX_HEADER_BYTES)
            .max_concurrent_streams(self.max_streams)
            .enable_connect_protocol();
        self.http2.iter().for_each(|adjust| adjust(&mut builder));
        builder
    }
}
