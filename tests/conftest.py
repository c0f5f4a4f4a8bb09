import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test processes already fill the cores


def pytest_addoption(parser):
    parser.addoption("--device", help="Run the conformance suite on this radio. It transmits.")
    parser.addoption("--profile", help="The radio's profile; by default pluto or b210.")
