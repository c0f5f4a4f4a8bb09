from radio.cli.main import main

main()
