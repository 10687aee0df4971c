//! The types by which the compiler checks that layers fit together.

use std::fmt::Debug;
use std::sync::Arc;

use crate::fiber::Effect;

/// What a [`Layer`](super::Layer) provides: `()`, an `Arc` of a service, or a pair of such sets.
pub trait Services: Clone + Send + Sync + 'static + Sealed {
    #[doc(hidden)]
    fn provide_to<A: Send + 'static, E: Debug + Send + 'static>(
        self,
        effect: Effect<A, E>,
    ) -> Effect<A, E>;
}

pub trait Sealed {
    /// Lists the address of each service.
    fn identify(&self, _: &mut Vec<usize>) {}
}

impl Sealed for () {}

impl Services for () {
    fn provide_to<A: Send + 'static, E: Debug + Send + 'static>(
        self,
        effect: Effect<A, E>,
    ) -> Effect<A, E> {
        effect
    }
}

impl<S: ?Sized> Sealed for Arc<S> {
    fn identify(&self, addresses: &mut Vec<usize>) {
        addresses.push(Self::as_ptr(self).addr());
    }
}

impl<S: ?Sized + Send + Sync + 'static> Services for Arc<S> {
    fn provide_to<A: Send + 'static, E: Debug + Send + 'static>(
        self,
        effect: Effect<A, E>,
    ) -> Effect<A, E> {
        effect.provide_shared(self)
    }
}

impl<L: Services, R: Services> Services for (L, R) {
    fn provide_to<A: Send + 'static, E: Debug + Send + 'static>(
        self,
        effect: Effect<A, E>,
    ) -> Effect<A, E> {
        self.0.provide_to(self.1.provide_to(effect))
    }
}

/// What a [`Layer`](super::Layer) needs: `()`, an `Arc` of a service, or a tuple of up to eight of
/// those, each of which is found exactly once in `Available`.
///
/// `Path` says where, and is always left for the compiler to infer.
#[diagnostic::on_unimplemented(
    message = "a layer needs `{Self}`, but the layers before it provide only `{Available}`",
    label = "this layer's needs are not met"
)]
pub trait Needs<Available, Path>: Sized + Sealed {
    #[doc(hidden)]
    fn pick(available: &Available) -> Self;
}

#[diagnostic::on_unimplemented(
    message = "a layer needs the service `{S}`, which no layer before it provides",
    label = "add a layer that provides `{S}` before this one"
)]
pub trait Has<S: ?Sized, Path> {
    fn find(&self) -> Arc<S>;
}

#[derive(Debug)]
pub struct Here;

#[derive(Debug)]
pub struct InLeft<Path>(Path);

#[derive(Debug)]
pub struct InRight<Path>(Path);

#[diagnostic::do_not_recommend]
impl<S: ?Sized> Has<S, Here> for Arc<S> {
    fn find(&self) -> Self {
        Self::clone(self)
    }
}

#[diagnostic::do_not_recommend]
impl<S: ?Sized, Path, L: Has<S, Path>, R> Has<S, InLeft<Path>> for (L, R) {
    fn find(&self) -> Arc<S> {
        self.0.find()
    }
}

#[diagnostic::do_not_recommend]
impl<S: ?Sized, Path, L, R: Has<S, Path>> Has<S, InRight<Path>> for (L, R) {
    fn find(&self) -> Arc<S> {
        self.1.find()
    }
}

impl<Available> Needs<Available, ()> for () {
    fn pick(_: &Available) {}
}

impl<S: ?Sized, Path, Available: Has<S, Path>> Needs<Available, Path> for Arc<S> {
    fn pick(available: &Available) -> Self {
        available.find()
    }
}

macro_rules! tuple_needs {
    () => {};
    ($need:ident $path:ident $($needs:ident $paths:ident)*) => {
        impl<$need: Sealed, $($needs: Sealed),*> Sealed for ($need, $($needs,)*) {
            #[expect(non_snake_case, reason = "the names of the types serve for the values")]
            fn identify(&self, addresses: &mut Vec<usize>) {
                let ($need, $($needs,)*) = self;
                $need.identify(addresses);
                $($needs.identify(addresses);)*
            }
        }

        impl<Available, $need, $path, $($needs, $paths),*> Needs<Available, ($path, $($paths,)*)> for ($need, $($needs,)*)
        where
            $need: Needs<Available, $path>,
            $($needs: Needs<Available, $paths>,)*
        {
            fn pick(available: &Available) -> Self {
                ($need::pick(available), $($needs::pick(available),)*)
            }
        }

        tuple_needs!($($needs $paths)*);
    };
}

tuple_needs!(N1 P1 N2 P2 N3 P3 N4 P4 N5 P5 N6 P6 N7 P7 N8 P8);
