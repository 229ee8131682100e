"""A user's frame or arrays as a labelled sample: where formula/ and linalg/ meet."""
