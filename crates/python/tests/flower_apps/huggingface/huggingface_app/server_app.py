import numpy as np
from flwr.app import ArrayRecord
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from huggingface_app.task import classifier

app = ServerApp()


@app.main()
def main(grid, context):
    strategy = FedAvg(min_available_nodes=3, min_train_nodes=3)
    result = strategy.start(
        grid=grid,
        initial_arrays=ArrayRecord(classifier().state_dict()),
        num_rounds=context.run_config["num-server-rounds"],
    )
    arrays = {name: it.numpy() for name, it in result.arrays.items()}
    np.savez(context.run_config["result"], **arrays)
