//! Naming a future in the panic for a poll after its end.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use crate::support::site::Site;

pin_project! {
    pub(crate) struct Named<F> {
        #[pin]
        future: Option<F>,
        name: &'static str,
        site: Site,
    }
}

pub(crate) fn named<F>(name: &'static str, site: Site, future: F) -> Named<F> {
    Named { future: Some(future), name, site }
}

impl<F: Future> Future for Named<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let mut this = self.project();
        let Some(future) = this.future.as_mut().as_pin_mut() else {
            panic!(
                "the future of `{}` at {} was polled after it had finished",
                this.name, this.site
            )
        };
        let output = ready!(future.poll(cx));
        this.future.set(None);
        Poll::Ready(output)
    }
}
