"""The SVD of every patch of a photograph, from a file, from a stream and on Dask."""

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.datasets import load_sample_image

import randnla as rn


def main(step=1):
    image = load_sample_image("china.jpg")[::step, ::step]
    strips = sliding_window_view(image, (12, 12), axis=(0, 1))
    shape = (strips.shape[0] * strips.shape[1], strips[0, 0].size)

    with tempfile.TemporaryDirectory() as folder:
        # The stream sees each block as it is written, and never again.
        stream = rn.StreamingSVD(shape, 3, algorithm=rn.SinglePassSVD(s=60), rng=0)
        with (path := Path(folder) / "patches.bin").open("wb") as file:
            for strip in strips:
                stream.update(block := strip.reshape(len(strip), -1))
                file.write(block.tobytes())
        print("stream:", stream.result().s.round())

        A = np.memmap(path, np.uint8, "r", shape=shape)
        result = rn.svd(rn.chunked(A, memory=A.nbytes / 2), 3, rng=0)
        print("file:  ", result.s.round(), f"in {result.passes:.0f} passes")

        result = rn.svd(da.from_array(A, (shape[0] // 4, -1)), 3, rng=0)
        print("Dask:  ", result.s.round(), f"and U is a {type(result.U).__module__}")
        del A  # Some systems cannot remove a file that is mapped.


if __name__ == "__main__":
    main()
