use futures::{FutureExt, future};

use super::{Item, Receiver, Sender};

macro_rules! sender {
    ($($sender:ty),*) => {$(
        impl<T: Item> Sender<T> for $sender {
            fn put(&self, item: T) -> impl Future + Send {
                self.send(item)
            }

            fn put_now(&self, item: T) {
                assert!(self.try_send(item).is_ok());
            }
        }
    )*};
}

sender!(fibrant::channel::Sender<T>, tokio::sync::mpsc::Sender<T>, async_channel::Sender<T>);

impl<T: Item> Sender<T> for tokio::sync::mpsc::UnboundedSender<T> {
    fn put(&self, item: T) -> impl Future + Send {
        self.put_now(item);
        future::ready(())
    }

    fn put_now(&self, item: T) {
        assert!(self.send(item).is_ok());
    }
}

macro_rules! receiver {
    ($($receiver:ty),*) => {$(
        impl<T: Item> Receiver<T> for $receiver {
            fn take(&mut self) -> impl Future<Output = Option<T>> + Send {
                self.recv()
            }
        }
    )*};
}

receiver!(
    fibrant::channel::Receiver<T>,
    tokio::sync::mpsc::Receiver<T>,
    tokio::sync::mpsc::UnboundedReceiver<T>
);

impl<T: Item> Receiver<T> for async_channel::Receiver<T> {
    fn take(&mut self) -> impl Future<Output = Option<T>> + Send {
        self.recv().map(Result::ok)
    }
}
