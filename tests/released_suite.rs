//! What a release promises to all later ones, and the order of the code's layers.

mod support;

mod released {
    mod commands;
    mod layers;
    mod stores;
}
