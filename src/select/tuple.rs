//! A tuple of sources is a source, whose output names the branch that won.

use super::{Attempt, Source};
use crate::support::either::Either;

macro_rules! tuple_source {
    ($(#[$doc:meta])* $name:ident: $($index:tt $variant:ident $source:ident),+) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name<$($source),+> {
            $(
                #[doc = concat!("The source at position ", $index, " won.")]
                $variant($source),
            )+
        }

        tuple_source!(impl $name: $($index $variant $source),+);
    };
    (impl $name:ident: $($index:tt $variant:ident $source:ident),+) => {
        impl<$($source: Source),+> Source for ($($source,)+) {
            type Output = $name<$($source::Output),+>;

            fn attempt(&mut self, attempt: &mut Attempt<'_>) -> Option<Self::Output> {
                attempt.first_ready(&mut [$($index),+], |index: &mut u8, attempt| match index {
                    $($index => self.$index.attempt(attempt).map($name::$variant),)+
                    _ => unreachable!("every position has an arm"),
                })
            }

            fn withdraw(&mut self) {
                $(self.$index.withdraw();)+
            }
        }
    };
}

tuple_source!(impl Either: 0 Left A, 1 Right B);
tuple_source! {
    /// The output of a tuple of three sources.
    OneOf3: 0 First A, 1 Second B, 2 Third C
}
tuple_source! {
    /// The output of a tuple of four sources.
    OneOf4: 0 First A, 1 Second B, 2 Third C, 3 Fourth D
}
tuple_source! {
    /// The output of a tuple of five sources.
    OneOf5: 0 First A, 1 Second B, 2 Third C, 3 Fourth D, 4 Fifth E
}
tuple_source! {
    /// The output of a tuple of six sources. Tuples nest, for more.
    OneOf6: 0 First A, 1 Second B, 2 Third C, 3 Fourth D, 4 Fifth E, 5 Sixth F
}
