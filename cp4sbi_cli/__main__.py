"""python -m cp4sbi_cli"""

from cp4sbi_cli.commands.main import main

if __name__ == "__main__":
    main()
