use super::{Attempt, Filter, Map, Race};

/// Something that a [`select`](super::select) can try, wait for, and withdraw from.
///
/// The names of its combinators end in `_source`, since most sources are futures or streams too.
///
/// # Writing a source
///
/// ```
/// use std::sync::Mutex;
/// use std::task::Waker;
///
/// use fibrant::select::{Attempt, Source, select};
///
/// /// Holds one letter, for one reader.
/// #[derive(Default)]
/// struct Letterbox(Mutex<(Option<String>, Option<Waker>)>);
///
/// impl Letterbox {
///     fn post(&self, letter: String) {
///         let (_, reader) = std::mem::replace(&mut *self.0.lock().unwrap(), (Some(letter), None));
///         reader.into_iter().for_each(Waker::wake);
///     }
/// }
///
/// impl Source for &Letterbox {
///     type Output = String;
///
///     fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<String> {
///         let (letter, reader) = &mut *self.0.lock().unwrap();
///         if letter.is_some() && attempt.commit() {
///             return letter.take();
///         }
///         *reader = attempt.waker().cloned();
///         None
///     }
///
///     fn withdraw(&mut self) {
///         self.0.lock().unwrap().1 = None;
///     }
/// }
///
/// let letterbox = Letterbox::default();
/// assert_eq!(select(&letterbox).try_now(), None);
/// letterbox.post("hello".into());
/// assert_eq!(select(&letterbox).try_now().as_deref(), Some("hello"));
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a source that `select` can wait for",
    note = "a source can be withdrawn from without loss, which a future in general cannot",
    note = "`fork` the future and select its `Fiber`, or use `Effect::until` or a `select!` macro"
)]
pub trait Source {
    /// What the source gives when it wins.
    type Output;

    /// Completes the source if it is ready and [`Attempt::commit`] agrees.
    ///
    /// Otherwise it consumes nothing, and if there is an [`Attempt::waker`], has it woken when
    /// another attempt is worth making. The select panics if a source returns an output without
    /// having committed, or none after it has.
    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<Self::Output>;

    /// Forgets the waker, if it keeps one. A select calls this on every source, the winner too.
    fn withdraw(&mut self);

    /// Passes the output through `f`, which runs only if this source wins.
    ///
    /// ```
    /// use fibrant::select::{Source, select};
    /// use fibrant::channel;
    ///
    /// # futures::executor::block_on(async {
    /// let (tx, rx) = channel::unbounded();
    /// tx.try_send("four").unwrap();
    /// assert_eq!(select(rx.recv().map_source(|word| word.map(str::len))).await, Some(4));
    /// # });
    /// ```
    fn map_source<T, F>(self, f: F) -> Map<Self, F>
    where
        Self: Sized,
        F: FnMut(Self::Output) -> T,
    {
        Map::new(self, f)
    }

    /// Is ready only for an item for which `accept` returns `true`. Others stay where they are.
    ///
    /// On a channel it takes the oldest such item, and gives `None` once the channel is closed and
    /// holds none. `accept` may see an item many times. It runs while the channel is locked, so
    /// keep it short; if it uses any channel, that use panics.
    ///
    /// ```
    /// use fibrant::select::{Source, select};
    ///
    /// let (tx, rx) = fibrant::channel::unbounded();
    /// (1..=3).for_each(|n| tx.try_send(n).unwrap());
    /// assert_eq!(select(rx.recv().filter_source(|n| n % 2 == 0)).try_now(), Some(Some(2)));
    /// assert_eq!(rx.try_recv(), Ok(1));
    /// ```
    fn filter_source<F>(self, accept: F) -> Filter<Self, F>
    where
        Self: Filterable + Sized,
        F: FnMut(&Self::Item) -> bool,
    {
        Filter::new(self, accept)
    }

    /// Completes one of two sources that have the same output.
    ///
    /// ```
    /// use std::time::Duration;
    /// use fibrant::select::{Source, select};
    /// use fibrant::{channel, sleep};
    ///
    /// # futures::executor::block_on(async {
    /// let (_tx, rx) = channel::unbounded::<u32>();
    /// let give_up = sleep(Duration::from_millis(1)).map_source(|()| None);
    /// assert_eq!(select(rx.recv().race_source(give_up)).await, None);
    /// # });
    /// ```
    fn race_source<S>(self, other: S) -> Race<Self, S>
    where
        Self: Sized,
        S: Source<Output = Self::Output>,
    {
        Race::new(self, other)
    }

    /// Completes one of two sources, and says which with an [`Either`](crate::Either).
    fn either_source<S: Source>(self, other: S) -> (Self, S)
    where
        Self: Sized,
    {
        (self, other)
    }
}

/// A source that can show an item before it consumes it.
#[diagnostic::on_unimplemented(
    note = "a mapped source has consumed its item already: call `filter_source` before `map_source`"
)]
pub trait Filterable: Source {
    /// What a filter looks at.
    type Item;

    /// [`Source::attempt`], passing over the items that `accept` rejects.
    fn attempt_if(
        &mut self,
        attempt: &mut Attempt<'_>,
        accept: &mut dyn FnMut(&Self::Item) -> bool,
    ) -> Option<Self::Output>;
}

macro_rules! forward_through {
    ($(#[$doc:meta])* $pointer:ty) => {
        $(#[$doc])*
        impl<S: Source + ?Sized> Source for $pointer {
            type Output = S::Output;

            fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<S::Output> {
                S::attempt(self, attempt)
            }

            fn withdraw(&mut self) {
                S::withdraw(self);
            }
        }

        impl<S: Filterable + ?Sized> Filterable for $pointer {
            type Item = S::Item;

            fn attempt_if(
                &mut self,
                attempt: &mut Attempt<'_>,
                accept: &mut dyn FnMut(&S::Item) -> bool,
            ) -> Option<S::Output> {
                S::attempt_if(self, attempt, accept)
            }
        }
    };
}

forward_through! {
    /// Selects a source by reference, so that it can be used again if it loses.
    &mut S
}
forward_through! {
    /// Lets sources of different types share a list.
    Box<S>
}

/// A branch that can be switched off: `None` is never ready.
impl<S: Source> Source for Option<S> {
    type Output = S::Output;

    fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<S::Output> {
        self.as_mut()?.attempt(attempt)
    }

    fn withdraw(&mut self) {
        if let Some(source) = self {
            source.withdraw();
        }
    }
}
