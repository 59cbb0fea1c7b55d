"""TensorFlow and Keras, quiet and on one thread. Only this module imports them."""

import os
from contextlib import suppress

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")

import keras
import tensorflow as tf

__all__ = ["keras", "tf"]

# Each network compiles its own loop, which TensorFlow mistakes for needless retracing.
tf.get_logger().addFilter(lambda record: "retracing" not in record.getMessage())
with suppress(RuntimeError):  # raised if the caller has used TensorFlow already
    # One thread is fastest at this size, and makes the result independent of the core count.
    tf.config.threading.set_intra_op_parallelism_threads(1)
    tf.config.threading.set_inter_op_parallelism_threads(1)
